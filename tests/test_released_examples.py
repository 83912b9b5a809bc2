"""The commands and examples of each release's manual, as they stood there, still run."""

import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = sorted(ROOT.glob("tests/stored/release_*/examples/*"))
DISTINCT_PAGES = list({page.read_bytes(): page for page in PAGES}.values())
SHORTCUTS = """
import pytest
import quick_hydra
from zosga_torch.report import plotting, writing

quick_hydra.install(pytest.MonkeyPatch())
plotting.save = writing.save = lambda *arguments, **options: None
"""
"""Code that spares a released page Hydra's rereading and the saving of figures. Today's pages run without it."""

UPGRADE_STEPS = {
    '"random", "response_fit", "zosga",': '"random", {"name": "response_fit", "adaptive": False}, "zosga",'
}
"""Those of upgrading.md, for the pages that rest on an old default."""


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("run_examples")


@pytest.mark.examples
@pytest.mark.parametrize("page", DISTINCT_PAGES, ids=lambda page: f"{page.parts[-3]}-{page.stem}")
def test_a_released_page_runs(page, examples, tmp_path):
    text = page.read_text(encoding="utf-8")
    for old, new in UPGRADE_STEPS.items():
        text = text.replace(old, new)
    (upgraded := tmp_path / page.name).write_text(text, encoding="utf-8")
    assert examples.run_page(upgraded, tmp_path, SHORTCUTS) > 0


@pytest.mark.examples
@pytest.mark.parametrize(
    ("block", "message"),
    [("python\nprint('reached', flush=True)\n1 / 0", "reached.*ZeroDivisionError"), ("sh\nzosga methd=zosga", "methd")],
    ids=["python", "sh"],
)
def test_a_page_that_fails_is_reported_with_its_output(block, message, examples, tmp_path):
    (page := tmp_path / "page.md").write_text(f"```{block}\n```\n")
    with pytest.raises(SystemExit, match=f"(?s)page.md ended with 1.*{message}"):
        examples.run_page(page, tmp_path)
