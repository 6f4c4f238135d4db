"""A MkDocs hook that turns equations into MathML, so the site needs no script and no network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        display = "block" if tag == "div" else "inline"
        # The converter leaves the backslash in a sized brace.
        math = re.sub(r">\\([{}])<", r">\1<", convert(latex, display=display))
        return f'<{tag} class="equation">{math}</{tag}>'

    return _EQUATION.sub(mathml, content)
