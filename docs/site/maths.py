"""Render `$…$` and `$$…$$` as MathML when the site is built, so that it loads no script."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_page_content(content, **_):
    def render(match):
        tag, display = match[1], "inline" if match[1] == "span" else "block"
        mathml = convert(html.unescape(match[2]), display=display)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return FORMULA.sub(render, content)
