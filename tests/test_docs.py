"""The manual's examples run, and its links lead somewhere."""

import re
import warnings
from pathlib import Path

import pytest

import bayes_nbgam as bn
from bayes_nbgam.smooths import BASES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Other pages show warnings on purpose, or sample briefly.
    warnings.simplefilter("error" if page.name == "extending.md" else "ignore", bn.ModelWarning)
    before, namespace = set(BASES), {"__name__": "__main__"}
    try:
        for example in examples(page):
            exec(compile(example, page.name, "exec"), namespace)
    finally:
        for name in set(BASES) - before:
            del BASES[name]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_exist(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [
        name
        for kind in (bn.Model, bn.Fit, bn.Posterior, bn.CrossValidation, bn.Fits)
        for name in dir(kind)
    ]
    public = {name for name in (*bn.__all__, *members) if not name.startswith("_")}
    assert sorted(name for name in public if not re.search(rf"`(bn\.)?{name}\b", text)) == []
