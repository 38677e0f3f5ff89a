"""C++ to a shared library, with what all Stan programs share compiled only once.

    stan_prelude.hpp ──> precompiled header ─┐
    stan_batch.hpp   ──> object file ────────┼──> library
    a program's C++ ─────────────────────────┘

The two shared parts are only a saving. Where they cannot be made or used, all three are compiled as one source.
"""

import contextlib
import hashlib
import json
import os
import shlex
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from qtnvi.errors import MissingExtraError, QtnviError


class Settings(NamedTuple):
    least_free_bytes: int = 2 * 10**9  # on the disk, for a header of 0.8 GB to be worth its room
    most_kept: int = 2  # headers, so that two compilers or environments can take turns


SETTINGS = Settings()
_PRELUDE, _BATCH = (Path(__file__).with_name(name) for name in ("stan_prelude.hpp", "stan_batch.hpp"))
_DEFINED = ("BOOST_DISABLE_ASSERTS", "BOOST_PHOENIX_NO_VARIADIC_EXPRESSION", "STAN_THREADS", "_REENTRANT")
_FLAGS = ("-std=c++14", "-O2", "-w", "-fPIC", "-fvisibility=hidden", "-D_GLIBCXX_USE_CXX11_ABI=0")
_LIBRARIES = ("sundials_cvodes", "sundials_idas", "sundials_kinsol", "sundials_nvecserial", "tbb")


class Compiler:
    """The C++ compiler that `CXX` names. `home` holds Stan's `include` and `lib`, and `cache` gets what is made."""

    def __init__(self, home: Path, cache: Path) -> None:
        self._command, self._cache = shlex.split(os.environ.get("CXX", "")) or ["c++"], cache
        self._flags = [*_FLAGS, *(f"-D{name}" for name in _DEFINED), f"-I{home / 'include'}"]
        self._linking = ["-shared", f"-L{home / 'lib'}", f"-Wl,-rpath,{home / 'lib'}"]
        self._linking += [f"-l{name}" for name in _LIBRARIES]
        self._sources = [file.read_text(encoding="utf-8") for file in (_PRELUDE, _BATCH)]

    def library_of(self, code: str) -> Path:
        """Return where a Stan program's library goes. Once it is made, it serves without any compiler."""
        return self._cache / f"{self._key(code.strip())}.so"

    def build(self, source: str, library: Path) -> None:
        """Compile what stanc made of a program. Another process finds all of the library, or none."""
        if shutil.which(self._command[0]) is None:
            raise MissingExtraError(
                f"Stan needs a C++ compiler, and {self._command[0]} is not found; install g++, or set CXX"
            )
        self._cache.mkdir(parents=True, exist_ok=True)
        shared = self._shared_parts()
        with tempfile.TemporaryDirectory(dir=self._cache) as folder:
            if shared is None or not self._build_on(shared, source, folder):
                self._build_whole(source, folder)
                if shared is not None:  # so the fault was theirs, and the next program makes them anew
                    shutil.rmtree(shared, ignore_errors=True)
            Path(folder, "model.so").replace(library)

    def _build_on(self, shared: Path, source: str, folder: str) -> bool:
        """The header's text is not beside it, so one that the compiler rejects is a failure, and not just slow."""
        parts = ["-include", str(shared / _PRELUDE.name), str(shared / "batch.o")]
        return self._link(source, parts, folder).returncode == 0

    def _build_whole(self, source: str, folder: str) -> None:
        prelude, batch = self._sources
        done = self._link("\n".join([prelude, source, batch]), [], folder)
        if done.returncode:
            reason = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr[-500:])
            raise QtnviError(f"{self._command[0]} failed on the Stan program ({reason}); it needs C++14 and 2 GB free")

    def _link(self, source: str, parts: list[str], folder: str) -> subprocess.CompletedProcess[str]:
        Path(folder, "model.cpp").write_text(source, encoding="utf-8")
        return run([*self._command, *self._flags, "model.cpp", *parts, *self._linking, "-o", "model.so"], folder)

    def _shared_parts(self) -> Path | None:
        """Return their folder, if it exists or can be made. One process makes it, while any others wait."""
        version = run([*self._command, "--version"], str(self._cache)).stdout
        shared = self._cache / f"shared-{self._key(self._command, version)}"
        with contextlib.suppress(OSError, NotImplementedError), FileLock(self._cache / "shared.lock"):
            if not shared.exists():
                self._make_room()
                self._precompile(shared)
            if shared.exists():
                os.utime(shared)
                return shared
        return None

    def _make_room(self) -> None:
        """Remove what killed builds left, and the parts that have been longest out of use."""
        newest_first = sorted(self._cache.glob("shared-*"), key=lambda folder: -folder.stat().st_mtime)
        for folder in [*self._cache.glob("partial-*"), *newest_first[SETTINGS.most_kept - 1 :]]:
            shutil.rmtree(folder, ignore_errors=True)

    def _precompile(self, shared: Path) -> None:
        if shutil.disk_usage(self._cache).free < SETTINGS.least_free_bytes:
            return
        header = ["-x", "c++-header", str(_PRELUDE), "-o", f"{_PRELUDE.name}.gch"]
        batch = ["-x", "c++", "-c", str(_BATCH), "-o", "batch.o"]
        with tempfile.TemporaryDirectory(prefix="partial-", dir=self._cache) as partial, ThreadPoolExecutor() as pool:
            folder = Path(partial, "parts")
            folder.mkdir()
            jobs = [pool.submit(run, [*self._command, *self._flags, *part], str(folder)) for part in (header, batch)]
            if [job.result().returncode for job in jobs] == [0, 0]:
                folder.rename(shared)

    def _key(self, *more: object) -> str:
        return hashlib.sha256(json.dumps([self._sources, self._flags, self._linking, more]).encode()).hexdigest()[:24]


def run(command: list[str], folder: str) -> subprocess.CompletedProcess[str]:
    """Run a tool in a folder, and keep what it prints."""
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", errors="replace", check=False)
