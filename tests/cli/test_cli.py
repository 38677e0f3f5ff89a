import csv
import subprocess
import sys

import numpy as np
import pytest

import qtnvi
from qtnvi.cli import main

MODEL = """
import qtnvi
target = qtnvi.Target(lambda x: -((x - 3) ** 2).sum(-1) / 2, dim=2, names=['a, "b"', "=c"])
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "model.py").write_text(MODEL)


def test_fit_summary_and_sample(capsys, tmp_path):
    assert main(["fit", "model.py:target", "-o", "fit.npz"]) == 0
    printed = capsys.readouterr().out
    assert main(["summary", "fit.npz"]) == 0
    assert capsys.readouterr().out == printed
    np.testing.assert_allclose(np.array(printed.split()[-5:], float), [3, 1, 1.3551, 3, 4.6449], atol=2e-3)
    assert main(["sample", "fit.npz", "-n", "7", "--seed", "1", "-o", "draws.csv"]) == 0
    header, *rows = csv.reader((tmp_path / "draws.csv").read_text().splitlines())
    assert header == ['a, "b"', "'=c"]
    np.testing.assert_array_equal(np.array(rows, float), qtnvi.load("fit.npz").sample(7, seed=1))


def test_sample_does_not_write_over_its_fit(capsys, tmp_path):
    file = str(tmp_path / "fit.npz")
    qtnvi.fit(qtnvi.targets.synthetic("gaussian", 2), seed=0).save(file)
    assert main(["sample", file, "-o", file]) == 1
    assert "would replace the fit" in capsys.readouterr().err and qtnvi.load(file).dim == 2


def test_sample_corrects_its_draws_towards_a_named_target(capsys, tmp_path):
    assert main(["fit", "model.py", "-o", "fit.npz"]) == 0
    (tmp_path / "moved.py").write_text(MODEL.replace("x - 3", "x - 5"))
    assert main(["sample", "fit.npz", "--ess", "500", "--target", "moved.py", "--seed", "0", "-o", "draws.csv"]) == 0
    assert "2000 corrected draws, worth" in capsys.readouterr().err
    np.testing.assert_allclose(np.loadtxt("draws.csv", delimiter=",", skiprows=1).mean(0), 5, atol=0.12)
    for flags, message in [("--ess 9", "needs the target"), ("--target moved.py", "goes with --ess")]:
        assert main(["sample", "fit.npz", *flags.split()]) == 1
        assert message in capsys.readouterr().err


def test_a_poor_fit_of_a_synthetic_target_warns_in_one_line(capsys):
    with pytest.warns(qtnvi.FitWarning):
        assert (
            main(["fit", "ring", "--dim", "3", "--preset", "paper", "--ancillas", "1", "--steps", "3", "-o", "f"]) == 0
        )
        qtnvi.fit(qtnvi.targets.synthetic("ring", 3), preset="paper", steps=3, seed=0)
    out, err = capsys.readouterr()
    assert "hit the step limit" in out
    assert err.startswith("qtnvi: warning: this fit is not reliable")
    assert "qtnvi sample --ess 1000" in err
    assert "a0" in qtnvi.load("f").network.outer_inds()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit rnig", "did you mean 'ring'"),
        ("fit absent.py:target", "no such file"),
        ("fit model.py:other", "must set 'other'"),
        ("fit model.py --dim 3", "--dim is for the synthetic"),
        ("fit ring --ansatz chain --window 3", "--window does not apply"),
        ("fit ring -o nowhere/fit.npz", "does not exist"),
        ("summary model.py", "not a saved qtnvi fit"),
        ("sample absent.npz", "cannot read"),
        ("bench synthetic --report --out results --method gsm", "--method does not apply"),
        ("bench limits --seeds 2", "--seeds does not apply"),
    ],
)
def test_a_failure_is_one_line(command, message, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


SCRIPT = """from __future__ import annotations
import dataclasses, pathlib, qtnvi
assert __name__ != "__main__" and pathlib.Path(__file__).name == "model.py"

@dataclasses.dataclass
class Normal:
    mean: float

target = qtnvi.Target(lambda x: -((x - Normal(3).mean) ** 2).sum(-1) / 2, dim=1, names=["größe"])
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_script_as_editors_save_it(encoding, capsys, tmp_path):
    declared = "# coding: cp1252\n" if encoding == "cp1252" else ""
    (tmp_path / "model.py").write_text(declared + SCRIPT, encoding=encoding, newline="\r\n")
    assert main(["fit", "model.py"]) == 0
    name, mean, *_ = capsys.readouterr().out.splitlines()[-1].split()
    assert name == "größe" and float(mean) == pytest.approx(3, abs=1e-3)
    assert "model" not in sys.modules


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SCRIPT.encode("cp1252"), "line 9); save it as UTF-8, or name its code page"),
        (SCRIPT.encode("utf-16")[:-1], "model.py is not valid UTF-16"),
        ("target = (".encode("utf-16"), "model.py is not valid Python"),
        (b"import wide_neighbour", "imports a file in UTF-16"),
    ],
    ids=range(4),
)
def test_a_script_that_cannot_be_read_names_the_cause(content, message, capsys, tmp_path):
    (tmp_path / "wide_neighbour.py").write_text("x = 1", encoding="utf-16")
    (tmp_path / "model.py").write_bytes(content)
    assert main(["fit", "model.py"]) == 1
    assert message in capsys.readouterr().err


def test_help_and_import_load_nothing_heavy():
    code = "import sys, qtnvi.cli; assert not {'torch', 'quimb', 'numpy'} & set(sys.modules); qtnvi.cli.main(['-h'])"
    assert "summary" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


@pytest.mark.slow
def test_a_script_with_no_main_guard_runs_once(tmp_path):
    script = MODEL + "q = qtnvi.fit(target, ansatz=qtnvi.Staircase(), seed=0)\nprint(q.marginal([1]).mean().round(2))"
    (tmp_path / "script.py").write_text(script)
    assert subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True).stdout == "[3.]\n"
