"""The commands and examples of the last release's manual, as they stood there, still run."""

import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = sorted(ROOT.glob("tests/stored/release_4/examples/*"))
UPGRADE_STEPS = {
    '"random", "response_fit", "zosga",': '"random", {"name": "response_fit", "adaptive": False}, "zosga",'
}
"""Those of upgrading.md, for the pages that rest on an old default."""


@pytest.fixture
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("run_examples")


@pytest.mark.examples
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_released_page_runs(page, examples, tmp_path):
    text = page.read_text(encoding="utf-8")
    for old, new in UPGRADE_STEPS.items():
        text = text.replace(old, new)
    (upgraded := tmp_path / page.name).write_text(text, encoding="utf-8")
    assert examples.run_page(upgraded, tmp_path) > 0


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
