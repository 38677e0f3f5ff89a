"""A user's names as plain text, whatever a back end would read into them."""

import re
from collections.abc import Iterable
from typing import Any

from matplotlib import font_manager, rcParams
from quimb.tensor import Tensor

from qtnvi.network.labels import BOUNDARY, BRA, MIXER, POINT

_LONGEST = 24


def printable(text: str) -> str:
    """Spell out line breaks and control characters."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def shortened(name: str) -> str:
    """Return a name for a label. A long one loses its middle, since the end often holds an index."""
    name = printable(name)
    return name if len(name) <= _LONGEST else f"{name[: _LONGEST - 9]}…{name[-8:]}"


def caption(tensor: Tensor) -> str:
    """Return the few letters that go inside a tensor's box."""
    if BOUNDARY in tensor.tags:
        return ""
    if POINT in tensor.tags:
        return "φ"
    own = (tag for tag in map(str, tensor.tags) if re.fullmatch(r"[A-Za-z]{1,2}\d{1,4}", tag))
    return ("mix" if MIXER in tensor.tags else next(own, "")) + "*" * (BRA in tensor.tags)


def for_plotly(text: str) -> str:
    """Escape plotly's HTML and TeX. It decodes numbered entities, and only a few named ones."""
    return re.sub(r"""[&<>$"'%\\]""", lambda found: f"&#{ord(found[0])};", printable(text))


def plain_style(texts: Iterable[str]) -> dict[str, Any]:
    """Return matplotlib's text options for no TeX, and for any installed fonts that these letters need."""
    families = list(rcParams["font.family"])
    default = font_manager.findfont(font_manager.FontProperties())
    missing = {ord(letter) for text in texts for letter in text} - font_manager.get_font(default).get_charmap().keys()
    for font in font_manager.fontManager.ttflist:
        if missing and (font.style, font.weight) == ("normal", 400) and "Last Resort" not in font.name:
            try:
                covered = missing & font_manager.get_font(font.fname).get_charmap().keys()
            except (OSError, RuntimeError):  # matplotlib's list of fonts outlives their files
                continue
            families += [font.name] * bool(covered)
            missing -= covered
    return {"parse_math": False, "usetex": False, "fontfamily": families}
