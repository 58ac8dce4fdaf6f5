import doctest
import re
import runpy
from pathlib import Path

import pytest

import lpsketch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RECIPES = ROOT / "docs" / "recipes.md"  # which has tests of its own
NEEDS = {"usage.md": "matplotlib", "large-data.md": "dask", "tutorial.md": "PIL"}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page != RECIPES], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    pytest.importorskip(NEEDS.get(page.name, "numpy"))
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {})


def test_the_sketched_search_of_the_readme_uses_its_sketches(shortlisted):
    exec("\n".join(blocks(ROOT / "README.md")), {})
    assert sum(shortlisted) > 0.9 * len(shortlisted) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [title.replace(" ", "-") for title in titles]


@pytest.mark.parametrize(
    "item", [*(getattr(lpsketch, name) for name in lpsketch.__all__), lpsketch.theory.variance]
)
def test_docstring_examples(item):
    example = doctest.DocTestParser().get_doctest(item.__doc__, {}, item.__name__, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed


def test_the_reference_agrees_with_the_docstrings():
    pytest.importorskip("dask")
    writer = runpy.run_path(ROOT / "docs" / "write_reference.py")
    assert writer["FILE"].read_text("utf-8") == writer["reference"]()


@pytest.mark.parametrize("name", lpsketch.__all__)
def test_the_reference_names_every_method_that_a_class_has_or_inherits(name):
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    section = text.split(f"### {name}\n")[1].split("\n### ")[0]
    for method in ("fit", "kneighbors", "kneighbors_graph", "radius_neighbors", "remove"):
        is_named = bool(re.search(rf"`{method}(\(|`\])", section))
        assert is_named == hasattr(getattr(lpsketch, name), method)
