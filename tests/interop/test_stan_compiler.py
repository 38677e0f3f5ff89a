"""The cache of what Stan programs share, with a stand-in for the compiler. test_stan.py uses a real one."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from qtnvi.errors import QtnviError
from qtnvi.interop import stan_compiler
from qtnvi.interop.stan_compiler import Compiler

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script")

# Its output says what kind of job made it. Like g++, it rejects a header that another version precompiled.
STAND_IN = """
[ "$1" = --version ] && exec echo "$VERSION"
job=whole
for word; do
    [ "$word" = c++-header ] && job=header
    [ "$word" = -c ] && job=batch
    [ "$last" = -include ] && job=lean && header="$word.gch"
    last="$word"
done
echo $job >> "$LOG"
echo "$job $VERSION" > "$last"
[ $job = lean ] && [ "$(cat "$header")" != "header $VERSION" ] && exit 1
case "$FAILING" in *$job*) echo "error: no space left" >&2; exit 1;; esac
"""


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def build(tmp_path, cache, monkeypatch):
    """Build some programs at once, and return the compiler's jobs for them, sorted."""
    script, log = tmp_path / "compiler.sh", tmp_path / "log"
    script.write_text(STAND_IN)
    for name, value in {"CXX": f"sh '{script}'", "LOG": str(log), "VERSION": "1", "FAILING": ""}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(stan_compiler, "SETTINGS", stan_compiler.Settings(least_free_bytes=0))

    def one(code):
        compiler = Compiler(tmp_path, cache)
        compiler.build(code, compiler.library_of(code))
        assert compiler.library_of(code).read_text().split() in ([job, os.environ["VERSION"]] for job in JOBS)

    def build(*codes):
        log.write_text("")
        with ThreadPoolExecutor(len(codes)) as pool:
            list(pool.map(one, codes))
        return sorted(log.read_text().split())

    return build


JOBS, FIRST = ("lean", "whole"), ["batch", "header", "lean"]


def folders(cache):
    return sorted(path.name.partition("-")[0] for path in cache.iterdir() if path.is_dir())


def test_builds_at_once_make_the_shared_parts_once_and_later_ones_use_them(build, cache):
    assert build("a", "b", "c", "a") == ["batch", "header", *["lean"] * 4]
    assert build("d") == ["lean"]
    assert folders(cache) == ["shared"]


def test_another_compiler_gets_its_own_and_only_the_two_last_used_are_kept(build, cache, monkeypatch):
    for number, (version, jobs) in enumerate([(1, FIRST), (2, FIRST), (1, ["lean"]), (3, FIRST), (1, ["lean"])]):
        for folder in cache.glob("shared-*"):  # a file's clock may be coarser than these builds
            os.utime(folder, (0, folder.stat().st_mtime - 10))
        monkeypatch.setenv("VERSION", str(version))
        assert build(str(number)) == jobs
    assert folders(cache) == ["shared", "shared"]


def test_a_damaged_header_is_passed_by_and_then_made_again(build, cache):
    build("a")
    next(cache.glob("shared-*/*.gch")).write_text("")
    assert build("b") == ["lean", "whole"]
    assert build("c") == FIRST


@pytest.mark.parametrize("part", ["header", "batch"])
def test_a_part_that_fails_leaves_nothing_and_nor_does_a_killed_build(build, cache, monkeypatch, part):
    (cache / "partial-killed").mkdir(parents=True)
    monkeypatch.setenv("FAILING", part)
    assert build("a") == ["batch", "header", "whole"]
    assert folders(cache) == []


def test_a_nearly_full_disk_gets_no_header(build, monkeypatch):
    monkeypatch.setattr(stan_compiler, "SETTINGS", stan_compiler.Settings(least_free_bytes=10**30))
    assert build("a") == ["whole"]


def test_a_program_that_fails_is_named_and_leaves_the_shared_parts(build, cache, monkeypatch):
    monkeypatch.setenv("FAILING", "lean whole")
    with pytest.raises(QtnviError, match=r"failed on the Stan program \(error: no space left\)"):
        build("a")
    assert (folders(cache), list(cache.glob("*.so"))) == (["shared"], [])
