"""A fit keeps to its budget, counts every point, and still judges what it returns."""

import itertools
import re
import time

import numpy as np
import pytest
import torch
from scipy.special import digamma

import qtnvi
from tests.fitting.faults import FITS, Watched, answers, curved

pytestmark = pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_every_point_is_counted_and_half_of_them_is_a_limit(name):
    whole = Watched(name)
    assert whole.fit().report.evaluations == whole.points
    limited, limit = Watched(name), whole.points // 2
    report = limited.fit(max_evaluations=limit).report
    assert report.evaluations == limited.points <= limit
    assert report.stages[-1].name == "check" and np.isfinite(report.fisher)


@pytest.mark.parametrize("limit", [1, 7, 30, 200])
@pytest.mark.parametrize("name", ["grids", "fibres", "paper"])
def test_a_budget_too_small_for_a_check_gives_an_unreliable_density(name, limit, tmp_path):
    counted = Watched(name)
    q = counted.fit(max_evaluations=limit, checkpoint=tmp_path / "fit.npz")
    assert q.report.evaluations == counted.points <= limit
    assert q.report.stop_reason == f"hit the limit of {limit} evaluations"
    assert not q.report.reliable and np.isfinite(answers(q)).all()


def test_a_fit_that_is_cut_short_may_still_be_reliable():
    """The running sums of the variables are the logarithms of independent Gamma(20)s."""
    target = qtnvi.Target(lambda x: (20 * x.cumsum(-1) - x.cumsum(-1).exp()).sum(-1), dim=3)
    q = qtnvi.fit(target, tolerance=1e-12, max_evaluations=3000, seed=0)
    assert (q.report.stop_reason, q.report.reliable) == ("hit the limit of 3,000 evaluations", True)
    np.testing.assert_allclose(q.mean(), [digamma(20), 0, 0], atol=1e-3)


def test_a_larger_budget_goes_on_from_the_checkpoint(tmp_path):
    whole = Watched("grids")
    wanted = whole.fit()
    first = Watched("grids").fit(max_evaluations=whole.points // 3, checkpoint=tmp_path / "fit.npz")
    assert first.report.stop_reason.startswith("hit the limit")
    np.testing.assert_array_equal(answers(Watched("grids").fit(checkpoint=tmp_path / "fit.npz")), answers(wanted))


def test_the_time_limit_on_a_clock_that_only_the_target_moves(monkeypatch):
    now = [0.0]

    def slow(x):
        now[0] += 0.001 * len(x)
        return curved(x)

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    report = qtnvi.fit(qtnvi.Target(slow, dim=8), tolerance=1e-9, max_seconds=4, seed=0).report
    assert report.stop_reason == "hit the time limit of 4 seconds"
    assert 2 < now[0] <= 4 and report.kl is not None


def test_the_bar_shows_evaluations_and_the_kl(capsys, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr("tqdm.std.time", lambda: float(next(ticks)))
    q = Watched("grids").fit(progress=True)
    shown = capsys.readouterr().err
    assert int(re.findall(r": (\d+) evaluations", shown)[-1]) == q.report.evaluations
    assert 0 <= float(re.findall(r"KL ([\d.e+-]+)", shown)[-1]) < 1e-3


@pytest.mark.parametrize("options", [{"max_evaluations": 0}, {"max_evaluations": 2.5}, {"max_seconds": -1}])
def test_a_bad_budget_is_refused(options):
    with pytest.raises(qtnvi.QtnviError, match=next(iter(options))):
        Watched("grids").fit(**options)


def test_climbs_that_are_cut_short_still_place_the_fit():
    target = qtnvi.Target(lambda x: -((x - 40) ** 2).sum(-1) - (x - 40).sum(-1) ** 2, dim=3)
    with pytest.warns(qtnvi.FitWarning):
        q = qtnvi.fit(target, max_evaluations=70, seed=0)
    np.testing.assert_allclose(q.mean(), 40, atol=3)


def test_a_fit_whose_checks_were_starved_is_checked_when_it_is_resumed(tmp_path):
    mixing, file = torch.tensor(np.eye(3) + 0.3), tmp_path / "fit.npz"
    target = qtnvi.Target(lambda x: -((x @ mixing) ** 2).sum(-1) / 2, dim=3)
    with pytest.warns(qtnvi.FitWarning, match="too little to check"):
        qtnvi.fit(target, max_evaluations=600, checkpoint=file, seed=0)
    assert qtnvi.fit(target, checkpoint=file, seed=0).report.reliable


def test_a_budget_that_ends_the_search_for_hubs_keeps_its_gaussian():
    def log_prob(x):
        log_scale, effects = x[:, 0], x[:, 1:] - 7
        return -2 * log_scale**2 - (effects**2 * (-2 * log_scale[:, None]).exp() / 2 + log_scale[:, None]).sum(-1)

    with pytest.warns(qtnvi.FitWarning):
        q = qtnvi.fit(qtnvi.Target(log_prob, dim=31), max_evaluations=500, seed=0)
    np.testing.assert_allclose(q.mean()[1:], 7, atol=0.5)
