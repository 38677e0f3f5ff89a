"""Included files as people save them. These tests run stanc, and compile nothing."""

import pytest

from qtnvi import QtnviError, interop
from qtnvi.interop.stan_includes import with_includes

pytest.importorskip("httpstan", reason="needs the extra stan")

PROGRAM = 'parameters {\n#include "parts/first part.stan"\n}\nmodel { print("#include no"); } // #include no\n'


def written_out(program, folder):
    return " ".join(with_includes(program, folder).split())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp932"])
@pytest.mark.parametrize("name", ["plain", "Smith, 2020 (表)"])
def test_nested_includes_in_any_encoding_and_folder(encoding, name, tmp_path):
    (tmp_path / name / "parts").mkdir(parents=True)
    files = {
        "parts/first part.stan": "real a; // 表\n#include /second.stan\n#include <third.stan>\n",
        "second.stan": "real b;",
        "parts/third.stan": "real c;\n",
    }
    for file, text in files.items():
        (tmp_path / name / file).write_text(text, encoding=encoding, newline="\r\n")
    start, rest = written_out(PROGRAM, tmp_path / name).split(" // ", 1)
    assert start == "parameters { real a;"
    assert rest.partition(" ")[2] == 'real b; real c; } model { print("#include no"); } // #include no'


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("real a;\nreal @;", r"Syntax error in '.*/a, b/part.stan', line 2"),
        ("#include part.stan", r"/a, b/part.stan recursively included itself"),
        ("#include absent.stan", r"includes absent.stan, and there is no file .*/a, b/absent.stan"),
    ],
)
def test_a_fault_names_the_users_own_file(part, message, tmp_path):
    folder = tmp_path / "a, b"
    folder.mkdir()
    (folder / "model.stan").write_text("parameters {\n#include part.stan\n}")
    (folder / "part.stan").write_text(part, encoding="utf-16")
    with pytest.raises(QtnviError, match=message):
        interop.from_stan(folder / "model.stan")
