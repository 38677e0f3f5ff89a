import os
import pickle
import signal
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
import torch

import qtnvi
from qtnvi.targets import workers

POINTS = np.random.default_rng(0).normal(size=(50, 3))


def dense_closure():
    mixing = torch.tensor([[1.0, 0.5, 0.2], [0.0, 1.0, 0.4], [0.3, 0.0, 1.0]], dtype=torch.float64)
    return qtnvi.Target(lambda x: -((x @ mixing) ** 2).sum(-1) / 2 - torch.sigmoid(x.sum(-1)), dim=3)


TARGETS = {"dense": dense_closure, "factors": lambda: qtnvi.targets.synthetic("gmm3", 3).factored()}


def answers(target, **options):
    return qtnvi.fit(target, seed=0, **options).log_prob(POINTS)


@pytest.mark.parametrize("name", TARGETS)
def test_threads_give_the_serial_result_whatever_their_number(name):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(3) as three:
        first, second = (answers(TARGETS[name](), executor=executor) for executor in (one, three))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, answers(TARGETS[name]()), atol=1e-6, rtol=0)


def test_every_evaluation_goes_to_the_executor():
    threads = set()
    target = qtnvi.Target(lambda x: threads.add(threading.get_ident()) or -(x**2).sum(-1), dim=3)
    with ThreadPoolExecutor(2) as executor:
        answers(target, executor=executor)
    assert threads and threading.get_ident() not in threads


def test_errors_come_back():
    with ThreadPoolExecutor(2) as executor, pytest.raises(qtnvi.QtnviError, match="sum over the batch"):
        answers(qtnvi.Target(lambda x: x.sum(), dim=3), executor=executor)
    with pytest.raises(qtnvi.QtnviError, match="executor must be"):
        answers(dense_closure(), executor=2)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed", reason="needs the extra dask")
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_result(client, name):
    found = answers(TARGETS[name](), executor=client.get_executor())
    np.testing.assert_allclose(found, answers(TARGETS[name]()), atol=1e-6, rtol=0)


def test_a_worker_killed_in_mid_task_changes_nothing(client, tmp_path):
    plain, mark, home = dense_closure(), tmp_path / "killed", os.getpid()

    def fatal_once(x):
        if len(x) > 20 and os.getpid() != home:
            try:
                mark.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        return plain.log_prob(x)

    found = answers(qtnvi.Target(fatal_once, dim=3), executor=client)
    assert mark.exists()
    np.testing.assert_allclose(found, answers(plain), atol=1e-6, rtol=0)


class Pickling(Executor):
    """Runs each job from its pickle, as another process would, and notes the sizes."""

    def __init__(self):
        self.sizes = []

    def submit(self, *call):
        pickled, future = pickle.dumps(call), Future()
        self.sizes.append(len(pickled))
        function, *arguments = pickle.loads(pickled)
        future.set_result(function(*arguments))
        return future


def at(target, x):
    return target.log_prob([x])


def test_a_large_target_travels_only_until_the_workers_have_it(monkeypatch):
    data, executor = np.linspace(0, 2, 50_000), Pickling()
    pool = workers.Workers(qtnvi.Target(lambda x: x[:, 0] * data.mean(), dim=1, backend="numpy"), executor)

    def large_jobs():
        executor.sizes.clear()
        np.testing.assert_allclose(pool.run(at, [(1.0,), (2.0,)]), [1.0, 2.0])
        return [size > data.nbytes for size in executor.sizes]

    assert [large_jobs(), large_jobs()] == [[True, True], [False, False]]
    monkeypatch.setattr(workers, "_KEPT", {})  # as in a worker that was restarted
    assert [large_jobs() for _ in range(3)] == [[False, False, True, True], [True, True], [False, False]]
