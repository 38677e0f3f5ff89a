"""Users' text files, in the encodings in which editors and other programs save them."""

import json
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from qtnvi.errors import FormatError, PathError

_DOUBLE_BYTE = ("cp932", "gb18030", "cp950")
"""The code pages in which the second byte of a letter can be that of a backslash: Japanese, and both Chinese."""


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the bytes of a file that should be text."""
    try:
        raw = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise PathError(f"cannot read {path}: {error.strerror or error}") from error
    if raw.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise FormatError(f"{path} is compressed; unpack it first")
    return raw


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file in any Unicode encoding. The letters of a code page are replaced, so they must not matter."""
    raw = read_bytes(path)
    return _with_newlines(raw.decode(json.detect_encoding(raw), errors="replace"))


def read_python(path: str | os.PathLike[str]) -> str | bytes:
    """Return a script for `compile`, which reads UTF-8 and a declared encoding itself, but not UTF-16 or UTF-32."""
    raw = read_bytes(path)
    encoding = json.detect_encoding(raw)
    if encoding.startswith("utf-8"):
        return raw
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise FormatError(f"{path} is not valid {encoding.upper()} ({error.reason}); save it again as UTF-8") from error


def load_json(raw: bytes, loads: Callable[[str], Any] = json.loads) -> Any:
    """Parse JSON in any Unicode encoding, or in a code page.

    A code page is not marked, so the first in which the text parses is taken. That may misspell a label, but it
    cannot change a number or an ASCII key. If none parses, the error is that of the one that got furthest.
    """
    errors = []
    for text in _decodings(raw):
        try:
            return loads(_with_newlines(text))
        except json.JSONDecodeError as error:
            errors.append(error)
    raise max(errors, key=lambda error: error.doc.count('"', 0, error.pos))


def _decodings(raw: bytes) -> Iterator[str]:
    encoding = json.detect_encoding(raw)
    text = raw.decode(encoding, errors="replace")
    if encoding != "utf-8" or text.encode() == raw:
        yield text
        return
    yield raw.decode("latin-1")  # stands for every code page in which an ASCII byte is always that character
    for code_page in _DOUBLE_BYTE:
        yield raw.decode(code_page, errors="replace")


def _with_newlines(text: str) -> str:
    return re.sub(r"\r\n?", "\n", text)
