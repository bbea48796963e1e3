"""MkDocs hooks: lists of options from the controls themselves, and mathematics as MathML, which needs no script."""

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


def options(match):
    """The options that the page names come first, and the others are folded away."""
    package, *usual = match[1].split()
    control = getattr(gx, package).Control
    texts, specs = descriptions(control), declared(control)

    def entry(name):
        keyword = "".join(f" <small>(in a specfile: {keyword})</small>" for keyword in specs[name].rule.keywords[:1])
        return f"`{name}={specs[name].default!r}`{'' if name in usual else keyword}\n:   {texts[name]}\n\n"

    others = [name for name, spec in specs.items() if not spec.rule.inert and name not in usual]
    keywords = ", ".join(f"`{keyword}`" for name in usual for keyword in specs[name].rule.keywords[:1])
    rest = f"{''.join(map(entry, others))}In a specfile, the first options are {keywords}.\n"
    summary = f"<summary>The other {len(others)} options</summary>"
    return f"{''.join(map(entry, usual))}<details markdown>{summary}\n\n{rest}\n</details>"


def on_page_markdown(markdown, **_):
    return re.sub(r"<!-- options: ([\w ]+) -->", options, markdown)


def on_page_content(content, **_):
    def render(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', render, content, flags=re.DOTALL)
