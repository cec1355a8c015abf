"""What MkDocs does beyond its settings. The pages stay readable as plain files in a checkout."""

import html
import re
from pathlib import Path
from typing import Any

from generate import ROOT, write_pages
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ADOPTED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "LICENSE": "LICENSE.txt"}
"""Files outside docs/ that the site holds too → their names there. Others keep their paths."""


def on_pre_build(config: Any) -> None:
    write_pages()


def on_files(files: Files, config: Any) -> Files:
    notebooks = [path.relative_to(ROOT).as_posix() for path in ROOT.glob("notebooks/*.ipynb")]
    for name in (*ADOPTED, "CITATION.cff", *notebooks):
        text = (ROOT / name).read_text("utf-8")
        files.append(File.generated(config, ADOPTED.get(name, name), content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for a checkout, where the README and the notebooks lie outside docs/."""
    folder = ROOT if page.file.src_uri in ADOPTED.values() else ROOT / "docs"

    def moved(link: re.Match[str]) -> str:
        name = Path(folder, link[1]).resolve().relative_to(ROOT).as_posix()
        return "](" + ADOPTED.get(name, name.removeprefix("docs/"))

    return re.sub(r"\]\((?!https?:)([\w./-]+)(?=[#)])", moved, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become MathML, which browsers draw with no script and no download."""

    def drawn(formula: re.Match[str]) -> str:
        latex = html.unescape(formula[2])
        if formula[1] == "span":
            return convert(latex)
        return f'<div class="formula">{convert(latex, display="block")}</div>'

    return re.sub(
        r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', drawn, content, flags=re.S
    )
