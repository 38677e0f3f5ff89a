"""A new route, check or map is one class and one line, and gets the rest from the driver."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

import qtnvi
from qtnvi import checks, coordinates
from qtnvi.approximation import Finding
from qtnvi.arrays import for_each_row, like
from qtnvi.fitting import policy
from tests import dense
from tests.fitting.faults import Watched, answers

pytestmark = pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")


def gaussian(x):
    return -((x[:, 0] - 1) ** 2 + ((x[:, 1] - x[:, 0]) / 0.5) ** 2) / 2


@pytest.fixture
def toy(monkeypatch):
    """Register the route of the architecture page."""
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text("utf-8")
    code = re.search(r"```python\n(.*?)```", page, flags=re.DOTALL)[1]
    assert len(code.splitlines()) < 60
    defined = {"__name__": __name__}
    exec(code, defined)
    monkeypatch.setattr(policy, "PLAN", [defined["RULE"], *policy.PLAN])
    return qtnvi.Target(gaussian, dim=2)


def test_the_toy_route_keeps_to_a_budget_and_is_checked(toy):
    report = qtnvi.fit(toy, tolerance=1e-9, max_evaluations=15_000, seed=0).report
    assert report.stop_reason == "hit the limit of 15,000 evaluations" and report.evaluations <= 15_000
    assert "moment matching" in report.topology and report.stages[-1].name == "check"


def test_the_toy_route_survives_ctrl_c_and_resumes(toy, tmp_path):
    def interrupt(progress):
        if progress.step == 2:
            raise KeyboardInterrupt

    options, steps = {"tolerance": 1e-9, "seed": 0, "checkpoint": tmp_path / "fit.npz"}, []
    assert qtnvi.fit(toy, callback=interrupt, **options).report.stop_reason == "interrupted"
    resumed = qtnvi.fit(toy, callback=steps.append, **options)
    assert steps[0].step == 2
    np.testing.assert_array_equal(answers(resumed), answers(qtnvi.fit(toy, tolerance=1e-9, seed=0)))


def test_the_toy_route_cannot_pass_off_a_poor_fit(toy):
    twins = qtnvi.Target(lambda x: torch.logaddexp(gaussian(x), gaussian(x - 9)), dim=2)
    q = qtnvi.fit(twins, seed=0)
    assert q.report.reliable
    np.testing.assert_allclose(q.mean(), 5.5, atol=0.1)
    assert q.probability({0: (4.5, 6.5)}) < 1e-3  # where one Gaussian would have its peak


class Vetoed(Finding):
    words = "it was vetoed"


@pytest.mark.parametrize("how", ["default", "paper", "start", "start and steps", "budget", "callback", "eigenvi"])
@pytest.mark.slow
def test_every_fit_passes_a_new_check(how, monkeypatch):
    first, watched = Watched("grids").fit(), Watched("paper" if how == "paper" else "grids")
    monkeypatch.setattr(checks, "CHECKS", [*checks.CHECKS, lambda _, so_far, rng: so_far.with_finding(Vetoed())])
    options = {
        "start": {"start": first},
        "start and steps": {"start": first, "steps": 1},
        "budget": {"max_evaluations": 2000},
        "callback": {"callback": lambda _: True},
    }
    q = qtnvi.eigenvi(watched.target, seed=0) if how == "eigenvi" else watched.fit(**options.get(how, {}))
    assert "it was vetoed" in q.report.problems and not q.report.reliable


@dataclass(frozen=True, eq=False)
class Shear(coordinates.Map):
    """x_1 = z_1 + bend_1 z_0^2."""

    kind = "shear"
    separable = False
    bend: np.ndarray

    def forward(self, x):
        return x - like(x, self.bend) * x[:, :1] ** 2, for_each_row(x, 0.0)

    def inverse(self, z):
        return z + like(z, self.bend) * z[:, :1] ** 2, for_each_row(z, 0.0)

    def is_invertible(self):
        return bool(self.bend[0] == 0)


def test_a_new_map_is_saved_and_queried(monkeypatch, tmp_path):
    monkeypatch.setitem(coordinates.MAPS, Shear.kind, Shear)
    dense.random_density(qtnvi.Chain(1), [1, 1], maps=[Shear(np.array([0.0, 0.5]))]).save(tmp_path / "fit.npz")
    q = qtnvi.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(q.mean(), [0, 0.5], atol=0.02)
    np.testing.assert_allclose(q.covariance(), np.diag([1, 1.5]), atol=0.05)
    given = q.condition({0: 2.0})
    np.testing.assert_allclose([given.mean()[0], given.sd()[0]], [2, 1], atol=1e-3)
