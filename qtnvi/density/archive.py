"""The container of a saved fit: an .npz of a JSON header and one flat array, written atomically."""

import contextlib
import glob
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from qtnvi.errors import FormatError, InputError, PathError

VERSION = 1
FilePath = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """Give a file that takes the place of `path` once it is whole. Until then the earlier file stays."""
    final = as_path(path).resolve()
    temporary = final.parent / f".{final.name[:100]}.{secrets.token_hex(4)}.tmp"
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(final)
    except OSError as error:
        raise PathError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def discard_leftovers(path: FilePath) -> None:
    """Delete the temporary files of writes to `path` that were killed. Nothing else may be writing to it."""
    final = as_path(path).resolve()
    for leftover in final.parent.glob(f".{glob.escape(final.name[:100])}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            leftover.unlink()


def write(path: FilePath, content: dict[str, Any]) -> None:
    """Save nested dicts and lists of plain values and arrays."""
    pieces: list[np.ndarray] = []
    offset = 0

    def reference(array: np.ndarray) -> dict[str, Any]:
        nonlocal offset
        is_complex = np.iscomplexobj(array)
        pieces.append(np.ascontiguousarray(array, dtype="<c16" if is_complex else "<f8").ravel().view("<f8"))
        offset += len(pieces[-1])
        return {"offset": offset - len(pieces[-1]), "shape": array.shape, "complex": is_complex}

    header = json.dumps({"format": "qtnvi", "version": VERSION, **content}, default=reference)
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(header.encode(), dtype=np.uint8), numbers=np.concatenate(pieces))


def read(path: FilePath) -> dict[str, Any]:
    """Load what `write` saved. No size that the file merely claims is ever allocated."""
    try:
        with as_path(path).open("rb") as file:
            return _unpack(file, path)
    except OSError as error:
        raise PathError(f"cannot read {path}: {error.strerror or error}") from error


def _unpack(file: IO[bytes], path: FilePath) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(file) as archive:
            size = os.fstat(file.fileno()).st_size
            text = _member(archive, "header", "|u1", size).tobytes()
            header = json.loads(text)
            if header["format"] != "qtnvi":
                raise ValueError("its header names another format")
            if header["version"] != VERSION:
                raise FormatError(
                    f"{path} has format version {header['version']!r}, and this qtnvi reads version {VERSION}; "
                    "upgrade qtnvi"
                )
            numbers = _member(archive, "numbers", "<f8", size)
        return json.loads(text, object_hook=lambda item: _array(item, numbers) if "offset" in item else item)
    except FormatError:
        raise
    except Exception as error:  # a damaged archive fails in many ways, and they all mean the same
        raise FormatError(f"{path} is not a saved qtnvi fit, or is damaged: {error}") from error


def _member(archive: zipfile.ZipFile, name: str, dtype: str, file_size: int) -> np.ndarray:
    entry = archive.getinfo(f"{name}.npy")
    if entry.file_size > 100 * file_size:
        raise ValueError(f"it claims {entry.file_size} bytes of {name}")
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, _, found = np.lib.format.read_array_header_1_0(member)
        data = member.read()
    if found != np.dtype(dtype) or math.prod(shape) * found.itemsize != len(data):
        raise ValueError(f"its {name} is not the array of shape {shape} that it claims")
    return np.frombuffer(data, dtype=dtype)


def _array(item: dict[str, Any], numbers: np.ndarray) -> np.ndarray:
    start, count = item["offset"], math.prod(map(int, item["shape"])) * (2 if item["complex"] else 1)
    if not 0 <= start <= start + count <= len(numbers):
        raise ValueError(f"its header claims an array of shape {item['shape']} that is not there")
    flat = numbers[start : start + count].astype(float)
    return (flat.view(complex) if item["complex"] else flat).reshape(item["shape"])


def as_path(path: FilePath) -> Path:
    """Check the user's path."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a path must be a string or a Path, not {path!r}")
    return Path(path)
