"""One seed, one result, whatever the process and its global state."""

import contextlib
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import torch

import qtnvi
from tests.fitting.faults import Watched, answers, assorted, curved, in_another_process

pytestmark = pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")


def global_state():
    _, key, *position = np.random.get_state()  # noqa: NPY002
    return (
        (random.getstate(), key.tobytes(), position, torch.get_rng_state().numpy().tobytes()),
        (torch.get_default_dtype(), torch.is_grad_enabled(), torch.is_inference_mode_enabled(), np.geterr()),
        (torch.get_num_threads(), [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]),
    )


@contextlib.contextmanager
def settings(seed, dtype, threads):
    before = torch.get_default_dtype(), torch.get_num_threads()
    random.seed(seed), np.random.seed(seed), torch.manual_seed(seed)  # noqa: NPY002
    try:
        with threadpoolctl.threadpool_limits(threads, "blas"):
            torch.set_default_dtype(dtype), torch.set_num_threads(threads)
            yield
    finally:
        torch.set_default_dtype(before[0]), torch.set_num_threads(before[1])


@pytest.mark.slow
def test_a_process_with_other_hashes_agrees():
    other = in_another_process("print(assorted())")
    assert other.stdout.strip() == str(assorted()), other.stderr


@pytest.mark.parametrize("name", ["modes", "paper", "imitate"])
def test_global_state_is_neither_read_nor_changed(name):
    found = []
    for seed, dtype, threads, mode in [
        (1, torch.float32, 1, torch.no_grad),
        (2, torch.float64, 3, torch.inference_mode),
    ]:
        with settings(seed, dtype, threads), mode(), np.errstate(all="raise" if seed == 1 else "ignore"):
            before = global_state()
            q = Watched(name).fit()
            assert global_state() == before
        found.append((answers(q).tolist(), q.report.fisher))
    assert found[0] == found[1]


def test_the_target_keeps_its_threads_and_overlapping_fits_put_them_back():
    """The thread counts are the process's, so this runs in one that no other test has used."""
    program = "from tests.fitting.test_seeds import overlap_two_fits; overlap_two_fits()"
    other = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2], capture_output=True)
    assert other.returncode == 0, other.stderr.decode()


def overlap_two_fits():
    seen, both_running, first_done = set(), threading.Barrier(2, timeout=60), threading.Event()

    def log_prob(x):
        seen.add(torch.get_num_threads())
        return curved(x)

    def fit(wait):
        def callback(progress):
            both_running.wait()
            wait()
            raise ZeroDivisionError

        with pytest.raises(ZeroDivisionError):
            qtnvi.fit(qtnvi.Target(log_prob, dim=2), preset="paper", seed=0, callback=callback)

    with settings(0, torch.float32, 2), ThreadPoolExecutor(1) as pool:
        before, second = global_state(), pool.submit(fit, lambda: first_done.wait(60))
        fit(lambda: None)
        first_done.set()
        second.result()
        assert global_state() == before
    assert seen == {2}
