"""Compiling a Stan program with the stanc, headers and libraries that pystan installs in httpstan.

httpstan's own extension module converts the data and constructs the model again at every point. The library built
here, from the same Stan with the same definitions, does so once.
"""

import functools
import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qtnvi.errors import InputError, MissingExtraError, PathError, QtnviError, import_extra

_DEFINED = ("BOOST_DISABLE_ASSERTS", "BOOST_PHOENIX_NO_VARIADIC_EXPRESSION", "STAN_THREADS", "_REENTRANT")
_FLAGS = ("-std=c++14", "-O2", "-w", "-shared", "-fPIC", "-fvisibility=hidden", "-D_GLIBCXX_USE_CXX11_ABI=0")
_LIBRARIES = ("sundials_cvodes", "sundials_idas", "sundials_kinsol", "sundials_nvecserial", "tbb")


@functools.lru_cache(maxsize=32)
def declared_data(code: str) -> dict[str, Any]:
    """Check a program, and return the `type` and number of `dimensions` of each variable in its data block."""
    info = json.loads(stanc(code, "--info"))
    if not info["parameters"]:
        raise InputError("the Stan program has no parameters, so there is nothing to fit")
    return info["inputs"]


def compiled(code: str) -> Path:
    """Return the shared library of a program, from the cache if it is there."""
    home, interface = _home(), Path(__file__).with_name("stan_batch.hpp").read_text(encoding="utf-8")
    flags = [*_FLAGS, *(f"-D{name}" for name in _DEFINED), f"-I{home / 'include'}"]
    flags += [f"-L{home / 'lib'}", f"-Wl,-rpath,{home / 'lib'}", *(f"-l{name}" for name in _LIBRARIES)]
    key = hashlib.sha256(json.dumps([code.strip(), interface, flags]).encode()).hexdigest()[:24]
    library: Path = import_extra("httpstan.cache", "stan").cache_directory() / "qtnvi" / f"{key}.so"
    if library.exists():
        return library
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    if shutil.which(compiler[0]) is None:
        raise MissingExtraError(f"Stan needs a C++ compiler, and {compiler[0]} is not found; install g++, or set CXX")
    source = f"{stanc(code, '--print-cpp')}\n{interface}"
    if sys.stderr is not None and sys.stderr.isatty():
        print("qtnvi: compiling the Stan program, once; this takes about a minute", file=sys.stderr)
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            Path(folder, "model.cpp").write_text(source, encoding="utf-8")
            done = _run([*compiler, "model.cpp", *flags, "-o", "model.so"], folder)
            if done.returncode:
                reason = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr[-500:])
                raise QtnviError(f"{compiler[0]} failed on the Stan program ({reason}); it needs C++14 and 2 GB free")
            Path(folder, "model.so").replace(library)  # another process finds all of it, or none
    except OSError as error:
        raise PathError(f"cannot compile into {library.parent}: {error}; set XDG_CACHE_HOME to move it") from error
    return library


def stanc(code: str, *options: str, included: Mapping[str, str] | None = None) -> str:
    """Return what Stan's compiler prints. `included` has the text of further files in its folder, by name."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in {"program.stan": code, **(included or {})}.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        done = _run([str(_home() / "stanc"), *options, "program.stan"], folder)
    if done.returncode:
        raise InputError(f"the Stan program is not valid. {done.stderr.strip()}")
    return done.stdout


def _home() -> Path:
    return Path(str(import_extra("httpstan", "stan").__file__)).resolve().parent


def _run(command: list[str], folder: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace", check=False)
