"""Every link and picture of the manual leads somewhere, and its examples can follow each other."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def targets(page):
    for link in re.findall(r'(?:\]\(|src=")([^)"\s]+)[)"]', prose(page)):
        if not link.startswith("http"):
            path, _, anchor = link.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.skipif(not PAGES, reason="needs the manual")
def test_links_lead_to_files_and_headings_and_reach_every_page_and_picture():
    links = [(page.name, *target) for page in PAGES for target in targets(page)]
    assert [link for link in links if not link[1].exists() or (link[2] and link[2] not in anchors(link[1]))] == []
    assert {*ROOT.glob("docs/**/*.md"), *ROOT.glob("docs/figures/*")} - {path for _, path, _ in links} == set()


@pytest.mark.skipif(not PAGES, reason="needs the manual")
def test_no_two_examples_write_to_one_folder():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    folders = re.findall(r'(?:hydra\.\w+\.dir=|folder=")([a-z]\w*)', text)
    assert len(folders) > 10
    assert [name for name in folders if folders.count(name) > 1] == []
