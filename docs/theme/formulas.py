"""A MkDocs hook that turns LaTeX into MathML, which browsers draw with no script or network."""

import html
import re

from latex2mathml.converter import convert

# How the Markdown extension Arithmatex marks a formula.
INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)
BLOCK = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)


def on_page_content(content: str, **context: object) -> str:
    """Return a page's HTML with MathML in the place of each formula."""
    content = INLINE.sub(lambda match: _mathml(match[1], display="inline"), content)
    return BLOCK.sub(lambda match: _mathml(match[1], display="block"), content)


def _mathml(escaped_latex: str, display: str) -> str:
    latex = html.unescape(escaped_latex)
    mathml = convert(latex, display=display)
    # The converter prints a command that it does not know, and raises nothing.
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        raise ValueError(f"latex2mathml does not know {unknown[0]}, in the formula {latex}")
    return mathml
