"""What is slow to import stays off the paths that do not need it."""

import gc
import re
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

import qtnvi
from qtnvi.imports import import_quickly
from tests import dense
from tests.gates import every_map

COMMANDS = """
import sys
from qtnvi.cli import main

for file in sys.argv[1:]:
    assert main(["summary", file]) == main(["sample", file, "-n", "3"]) == 0
print("loaded:", *sorted({"torch", "qtnvi.routes", "matplotlib.pyplot"} & sys.modules.keys()))
"""
FEW_SOBOL_POINTS = """
from qtnvi.queries import sobol
sobol.SETTINGS = sobol.Settings(most_draws=2**12)
"""
READ_ONLY = """
import errno, os, sys, tempfile

def refuse(*_, **__):
    raise OSError(errno.EROFS, "Read-only file system")

tempfile.TemporaryFile = refuse  # with which numba tries each folder; permissions would not bind root
import qtnvi

print(*qtnvi.load(sys.argv[1]).sample(3, seed=0).ravel())
"""


@pytest.mark.slow
def test_a_fit_loads_and_draws_where_no_cache_can_be_written(tmp_path):
    q = dense.random_density(qtnvi.Chain(2), [2] * 2, float)
    q.save(tmp_path / "q.npz")
    done = subprocess.run([sys.executable, "-c", READ_ONLY, tmp_path / "q.npz"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.array(done.stdout.split(), float), q.sample(3, seed=0).ravel())


def test_each_package_that_imports_quimb_first_settles_its_cache():
    root = Path(qtnvi.__file__).parent
    files = [file for file in root.rglob("*.py") if re.search(r"^ *(from|import) quimb", file.read_text("utf-8"), re.M)]
    packages = {file.relative_to(root).parts[0] for file in files}
    assert packages
    assert [p for p in packages if "import qtnvi.kernels" not in (root / p / "__init__.py").read_text("utf-8")] == []


def test_summary_and_sample_need_no_torch_behind_any_map(tmp_path):
    files = [tmp_path / f"{step.kind}.npz" for step in every_map()]
    for file, step in zip(files, every_map(), strict=True):
        if step.kind == "switch":
            qtnvi.fit_draws(np.random.default_rng(0).normal([[0.0] * 4, [9.0] * 4] * 300), seed=0).save(file)
        else:
            dense.random_density(qtnvi.Chain(2), [2] * 4, float, maps=[step]).save(file)
    done = subprocess.run([sys.executable, "-c", FEW_SOBOL_POINTS + COMMANDS, *files], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("x0,x1,x2,x3") == len(files)
    assert done.stdout.splitlines()[-1] == "loaded:"


def test_a_closure_that_names_the_deferred_torch_can_be_sent_to_a_worker():
    target = qtnvi.Target(lambda x: -(x @ x), dim=2, vectorized=False)
    np.testing.assert_array_equal(cloudpickle.loads(cloudpickle.dumps(target)).log_prob([[1.0, 2.0]]), [-5.0])


@pytest.mark.parametrize("switch", [gc.disable, gc.enable])
def test_the_garbage_collector_is_left_as_it_was_even_by_a_failure(switch):
    switch()
    try:
        with pytest.raises(ImportError):
            import_quickly("qtnvi.no_such_module")
        assert gc.isenabled() == (switch is gc.enable)
    finally:
        gc.enable()
