"""MkDocs hooks: tables of options from the controls themselves, and mathematics as MathML, which needs no script."""

import ast
import html
import inspect
import itertools
import re

from latex2mathml.converter import convert

import galahad_xp as gx
from galahad_xp.core.options import declared


def descriptions(control):
    """The string that follows each field of a class and of its bases."""
    found = {}
    for base in reversed(control.__mro__[:-1]):
        for field, text in itertools.pairwise(ast.parse(inspect.getsource(base)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[field.target.id] = " ".join(text.value.value.split())
    return found


def table(match):
    control = getattr(gx, match[1]).Control
    texts, rows = descriptions(control), ["| Option and specfile keyword | Default | Meaning |", "|---|---|---|"]
    for name, spec in declared(control).items():
        if not spec.rule.inert:
            keyword = "".join(f"<br><small>{keyword}</small>" for keyword in spec.rule.keywords[:1])
            rows.append(f"| `{name}`{keyword} | `{spec.default!r}` | {texts[name]} |")
    return "\n".join(rows)


def on_page_markdown(markdown, **_):
    return re.sub(r"<!-- options: (\w+) -->", table, markdown)


def on_page_content(content, **_):
    def render(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', render, content, flags=re.DOTALL)
