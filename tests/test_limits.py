"""What will not fit in memory is refused, and long jobs go in pieces."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import qtnvi
from qtnvi import resources
from qtnvi.coordinates import Whitening
from qtnvi.errors import TooLargeError
from tests import dense

CAPPED = """
import json, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])  # each thread takes address space
import numpy as np, qtnvi
from qtnvi.bench.limits import cap_memory, oversized_jobs
from qtnvi.errors import TooLargeError

q, jobs, found = qtnvi.load(sys.argv[1]), oversized_jobs(), {}
q.log_prob(q.sample(20_000, seed=0))  # compiles, and starts the threads
cap_memory(400_000_000)
for name, job in jobs.items():
    try:
        found[name] = repr(job())
    except TooLargeError as error:
        found[name] = str(error)
cap_memory(200_000_000)
x = q.sample(1_000_000, seed=0)
log_q = q.log_prob(x)
print(json.dumps([found, x.mean(0).tolist(), x[::99_999].tolist(), log_q[::99_999].tolist()]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on the address space")
@pytest.mark.slow
def test_under_a_cap_oversized_jobs_are_refused_and_a_million_points_are_not(tmp_path):
    """Taken whole, the million's basis functions alone would need over 0.2 GB."""
    (q := dense.random_density(qtnvi.Chain(1), [26], float)).save(tmp_path / "fit.npz")
    done = subprocess.run([sys.executable, "-c", CAPPED, tmp_path / "fit.npz"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found, mean, x, log_q = json.loads(done.stdout)
    assert len(found) >= 25
    for name, message in found.items():
        assert (match := re.search(r"needs about (\S+) GB and (\S+) GB are free; .*(lower|fewer)", message)), name
        assert float(match[2]) <= min(float(match[1]), 0.5), name
    np.testing.assert_allclose(mean, q.mean(), atol=0.04)
    np.testing.assert_allclose(np.exp(log_q), dense.density(dense.amplitudes(q.network, 1), [0], x), rtol=1e-8)


def test_queries_that_outgrow_their_density_are_refused(monkeypatch):
    long = dense.random_density(qtnvi.Chain(1), [2] * 2700, float)
    wide = dense.random_density(qtnvi.Chain(1), [100, 100], float, maps=[Whitening(np.zeros(2), np.tri(2))])
    monkeypatch.setattr(resources, "available_memory", lambda: 0)
    for query in (long.covariance, long.bond_spectra, lambda: wide.marginal(1)):
        with pytest.raises(TooLargeError, match="needs about"):
            query()


def test_pieces_join_up_for_autograd_and_for_messages():
    target = qtnvi.Target(lambda x: -(x**2).sum(-1) / 2, dim=1024)
    x = torch.tensor(np.random.default_rng(0).normal(size=(2100, 1024)), requires_grad=True)
    assert x.numel() > resources.CHUNK_ELEMENTS
    assert torch.equal(torch.autograd.grad(target.log_prob(x).sum(), x)[0], -x)
    x.detach()[-1, 5] = np.nan
    with pytest.raises(qtnvi.QtnviError, match="point 2099 has NaN for the variable 'x5'"):
        target.log_prob(x)


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ({}, []),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "job/step/memory.max": "max\n",
                "job/memory.max": "1000\n",
                "job/memory.current": "700\n",
                "job/memory.stat": "anon 500\nactive_file 50\ninactive_file 150\n",
            },
            [500],
        ),
        (
            {
                "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/docker/unseen\n",
                "memory/memory.limit_in_bytes": "1000\n",
                "memory/memory.usage_in_bytes": "700\n",
                "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 100\n",
            },
            [400],
        ),
    ],
    ids=["none", "version 2, limited above", "version 1, in a container"],
)
def test_control_groups(files, wanted, tmp_path):
    for name, text in files.items():
        path = tmp_path / (name if name.startswith("proc") else Path("sys/fs/cgroup", name))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert resources.cgroup_headroom(tmp_path) == wanted
