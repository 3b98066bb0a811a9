"""MkDocs hooks that turn the manual's Markdown into a site that needs no internet connection.

Equations are converted to MathML, which browsers typeset themselves. The gallery's scripts lie
outside docs/, so each gets a page of its own, and links to a script are pointed at that page.
"""

import html
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

LOG = logging.getLogger("mkdocs.hooks")  # a warning here fails the build
GALLERY = Path(__file__).parents[1] / "gallery"
SCRIPT_LINK = re.compile(r"\]\(\.\./(?P<to_docs>(?:\.\./)*)gallery/(?P<name>\w+)\.py\)")
# The extension arithmatex leaves \(...\) in a span for inline LaTeX, and \[...\] in a div.
EQUATION = re.compile(
    r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<latex>.*?)\\[)\]]</(?P=tag)>', re.DOTALL
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for each of the gallery's scripts."""
    for script in sorted(GALLERY.glob("*.py")):
        page = f"# gallery/{script.name}\n\n```python\n{script.read_text('utf-8')}```\n"
        files.append(File.generated(config, f"scripts/{script.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point each link to a gallery script at that script's page."""
    return SCRIPT_LINK.sub(r"](\g<to_docs>scripts/\g<name>.md)", markdown)


def on_page_content(content: str, **_: object) -> str:
    """Replace the LaTeX of each equation by MathML."""
    return EQUATION.sub(_as_mathml, content)


def _as_mathml(equation: re.Match[str]) -> str:
    display = "block" if equation["tag"] == "div" else "inline"
    latex = html.unescape(equation["latex"])
    # LaTeX sets these indices below, and spaces out function names. The converter may not.
    if display == "block":
        latex = re.sub(r"\\(max|min|sum)_", r"\\\1\\limits_", latex)
    mathml = convert(latex, display=display)
    mathml = re.sub(r"<mi>(log|exp)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    for command in re.findall(r"\\[a-zA-Z]+", mathml):
        LOG.warning("The equation %s has the unknown command %s.", latex, command)
    return mathml
