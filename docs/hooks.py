"""Steps of `make docs`: gather the pages that live outside this folder, and set the maths."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


# This must come before mkdocs-jupyter looks for notebooks.
@event_priority(100)
def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("notebooks/*.ipynb")):
        place = path.relative_to(ROOT).as_posix()
        files.append(File(place, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Turn links that work in the repository into those of the site."""
    return re.sub(r"\]\((docs/|\.\./(?=notebooks/))", "](", markdown)


def on_page_content(page_html: str, **_: object) -> str:
    """Write formulas as MathML, which a browser sets without any script."""

    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', mathml, page_html)
