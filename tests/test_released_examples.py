"""The commands and examples of each release's manual, as they stood there, still run."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = sorted(ROOT.glob("tests/stored/release_*/examples/*"))
DISTINCT_PAGES = list({page.read_bytes(): page for page in PAGES}.values())


@pytest.mark.examples
@pytest.mark.parametrize("page", DISTINCT_PAGES, ids=lambda page: f"{page.parts[-3]}-{page.stem}")
def test_a_released_page_runs(page):
    ended = subprocess.run([sys.executable, ROOT / "scripts/run_examples.py", page], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert ": 0 examples" not in ended.stdout
