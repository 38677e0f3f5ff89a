"""Each check alone, on a standard normal q and a target whose KL from it is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import qtnvi
from qtnvi.approximation import Approximation, MissedMass
from qtnvi.approximation.findings import Unchecked, Unsearched
from qtnvi.checks import verdict
from qtnvi.checks.base import Assessment, Subject
from qtnvi.checks.chains import check_by_chains
from qtnvi.checks.importance import check_importance
from qtnvi.checks.modes import check_modes
from qtnvi.checks.tails import check_tails
from qtnvi.explore.survey import Mode, Survey
from qtnvi.targets.view import View


def assessed(log_prob, dim, *checks, centres=(), searched=True):
    view, rng = View.of(qtnvi.Target(log_prob, dim=dim)), np.random.default_rng(0)
    modes = tuple(Mode(np.full(dim, centre), np.ones(dim), np.ones(dim)) for centre in centres)
    survey = replace(Survey.blank(dim), modes=modes, searched=searched)
    subject, assessment = Subject(Approximation.vacuum(view, ""), view, survey, 0.01), Assessment()
    for check in (check_importance, *checks):
        assessment = check(subject, assessment, rng)
    return assessment


def normal(x, mean=0.0, sd=1.0):
    return -(((x - mean) / sd) ** 2 / 2 + np.log(sd)).sum(-1)


def test_importance_gives_the_kl_and_the_evidence_of_a_shifted_normal():
    estimate = assessed(lambda x: normal(x, 0.2), 3).estimate
    assert estimate.kl == pytest.approx(3 * 0.2**2 / 2, rel=0.1)
    assert estimate.log_evidence == pytest.approx(1.5 * np.log(2 * np.pi), abs=0.02)
    assert estimate.fisher == pytest.approx(3 * 0.2**2)


def test_a_known_mode_that_no_draw_reaches():
    def twins(x):
        return torch.logaddexp(normal(x), normal(x, 9.0))

    assert assessed(twins, 2).error < 1e-6
    found = assessed(twins, 2, check_modes, centres=(0.0, 9.0))
    assert found.findings == (MissedMass(),) and found.error == pytest.approx(9**2 / 2, rel=0.01)
    assert assessed(normal, 2, check_modes, searched=False).findings == (Unsearched(),)


def test_the_tails_check_weighs_a_faint_wide_slab():
    def log_prob(x):
        return torch.logaddexp(normal(x, 0.1), np.log(0.01) + normal(x, sd=12.0))

    def term(x):
        log_p = float(log_prob(torch.tensor([[x]], dtype=torch.float64))) - np.log(1.01 * np.sqrt(2 * np.pi))
        return np.exp(log_p) * (log_p - stats.norm.logpdf(x))

    assert assessed(log_prob, 1).error < 0.02
    assert assessed(log_prob, 1, check_tails).error == pytest.approx(integrate.quad(term, -90, 90)[0], rel=0.3)


@pytest.mark.slow
def test_chains_leak_into_a_shoulder_beyond_the_draws():
    def log_prob(x):
        return torch.logaddexp(normal(x, 0.1), np.log(0.1) + normal(x, 3.0))

    assert assessed(log_prob, 3).error < 0.1
    assert assessed(log_prob, 3, check_by_chains).error > verdict.SETTINGS.poor_kl  # the truth is 0.9


@pytest.mark.parametrize(
    ("kl", "pareto_k", "kinds"),
    [(0.1, 0.5, []), (0.01, 2.0, []), (0.3, 0.5, [verdict.Far]), (0.1, 0.8, [verdict.HeavyWeights])],
)
def test_the_verdict(kl, pareto_k, kinds):
    estimate = replace(assessed(normal, 1).estimate, kl=kl, pareto_k=pareto_k)
    assert [type(finding) for finding in verdict.verdict(Assessment(estimate))] == kinds
    assert verdict.verdict(Assessment()) == (Unchecked(),)


def test_a_place_of_no_mass_where_a_climb_stuck_is_no_missed_mode():
    def log_prob(x):
        return torch.logaddexp(normal(x), normal(x, 9.0) - 25)

    assert not assessed(log_prob, 2, check_modes, centres=(9.0, 0.0)).findings
