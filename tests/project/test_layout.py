"""The limits that keep the project readable: on folders, on names and on the manual's length."""

import ast
from collections import Counter

import pytest
from harness import ROOT

PACKAGE = ROOT / "python/factory"


@pytest.mark.parametrize("top", [PACKAGE, ROOT / "tests"], ids=lambda top: top.name)
def test_no_folder_has_over_25_files(top):
    files = [path for path in top.rglob("[!.]*") if path.is_file() and path.suffix != ".pyc"]
    counts = Counter(path.parent for path in files)
    assert counts and not {folder for folder, count in counts.items() if count > 25}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.ClassDef)
    )
    assert names and not {name for name, count in names.items() if count > 1}


@pytest.mark.parametrize(("pages", "most_words"), [("README.md", 800), ("docs/**/*.md", 40_000)])
def test_the_readme_and_the_manual_stay_short(pages, most_words):
    assert 0 < sum(len(page.read_text().split()) for page in ROOT.glob(pages)) <= most_words


def test_each_how_to_page_has_a_picture():
    pages = list(ROOT.glob("docs/how-to/*.md"))
    assert pages and not [page.name for page in pages if "](../pictures/" not in page.read_text()]
