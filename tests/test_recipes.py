"""The recipes that draw the figures of the guide's page on other objectives."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[1]


def test_the_guide_shows_their_classes_as_they_are():
    guide = (ROOT / "docs/guide/9-other-objectives.md").read_text(encoding="utf-8")
    shown = re.findall(r"^class .*?(?=\n\n\n|\n```)", guide, re.S | re.M)
    recipes = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("recipes/*.py"))
    assert [text in recipes for text in shown] == [True] * 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["secrecy", "rate_splitting"])
def test_each_curve_of_a_recipe_ends_well_above_the_next(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figure = runpy.run_path(str(ROOT / f"recipes/{name}.py"), run_name="__main__")["figure"]
    first, second, third = (line.get_ydata()[-1] for line in figure.axes[0].lines)
    plt.close(figure)
    assert first > second + 1 > third + 2
    assert (tmp_path / f"{name}.png").exists()
