"""Docstrings are written for `help()`, with indented pictures and bare formulas. This makes reST of them."""

import re
from typing import Any

from sphinx.application import Sphinx

import qtnvi

_BEFORE_NAPOLEON = 400
_CODE_OR_MARKUP = re.compile(r"(`[^`]*`)|([*|]|_\b)")


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("autodoc-process-docstring", _convert, priority=_BEFORE_NAPOLEON)
    app.connect("autodoc-process-signature", _public_signature)
    return {"parallel_read_safe": True}


def _convert(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    paragraphs = []
    if lines and what in ("attribute", "property"):
        paragraphs.append(".. Napoleon would take what comes before a colon in the first line for a type.")
    for paragraph in "\n".join(lines).split("\n\n"):
        if paragraph.startswith(" "):
            paragraphs.append(f".. code-block:: text\n\n{paragraph}")
        elif paragraph.startswith(">>>"):
            paragraphs.append(paragraph)
        else:
            paragraphs.append(_CODE_OR_MARKUP.sub(lambda found: found[1] or "\\" + found[2], paragraph))
    lines[:] = "\n\n".join(paragraphs).split("\n")


def _public_signature(
    app: Sphinx, what: str, name: str, value: Any, options: Any, signature: str | None, returns: str | None
) -> tuple[str, str | None] | None:
    """Leave out private constructors, and the catch-all by which a function refuses unknown keywords."""
    if signature is None or what not in ("class", "function"):
        return None
    is_returned = value is qtnvi.Density or name.removeprefix("qtnvi.") not in qtnvi.__all__
    if what == "class" and is_returned:
        return "", None
    return signature.replace(", **unknown", ""), returns
