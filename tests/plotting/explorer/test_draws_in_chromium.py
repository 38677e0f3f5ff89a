"""Answers from draws whose conditionals are known, given to the page as a model's own parameters."""

import numpy as np
import pytest

import qtnvi
from qtnvi.kinds import Discrete, Periodic
from qtnvi.plotting.explorer.page import Page
from tests import dense

EFFECT, ERROR = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def page_of(columns, kinds=None):
    q = dense.random_density(qtnvi.Chain(2), [2] * 3)
    parameters = list(columns), np.column_stack(list(columns.values())), [(kinds or {}).get(name) for name in columns]
    return Page((q._state, q._coordinates, q._variables, q._report), parameters)


def schools_given(tau):
    """Return the eight schools' log likelihood, the mean and variance of mu, and each effect's weight on its datum."""
    variances = ERROR**2 + np.square(tau)[..., None]
    variance = 1 / (1 / 25 + (1 / variances).sum(-1))
    mean = variance * (EFFECT / variances).sum(-1)
    twice = np.log(variance) + mean**2 / variance - (np.log(variances) + EFFECT**2 / variances).sum(-1)
    return twice / 2, mean, variance, 1 - ERROR**2 / variances


def test_the_schools_are_right_in_the_tail_of_tau_or_called_rough_or_refused(user):
    rng, grid = np.random.default_rng(0), np.geomspace(1e-4, 300, 100_000)
    weights = np.exp(schools_given(grid)[0]) * grid / (25 + grid**2)
    tau = rng.choice(grid, 50_000, p=weights / weights.sum())
    _, mean, variance, share = schools_given(tau)
    mu = rng.normal(mean, variance**0.5)
    theta = rng.normal(share * EFFECT + (1 - share) * mu[:, None], ERROR * share**0.5)
    user.open(page_of({"mu": mu, "tau": tau} | {f"theta[{j}]": theta[:, j] for j in range(8)}))

    user.type_pin("tau", 20)
    assert user.text("#note").startswith("Approximate")
    _, mean, variance, share = schools_given(20.0)
    means, sds = np.transpose([user.moments()[f"theta[{j}]"] for j in range(8)])
    wanted = np.sqrt(share * ERROR**2 + (1 - share) ** 2 * variance)
    assert abs((sds / wanted).mean() - 1) < 0.05
    assert np.abs((means - share * EFFECT - (1 - share) * mean) / wanted).max() < 0.2
    user.type_pin("tau", 35)
    assert user.text("#note").startswith("Rough")
    user.type_pin("tau", 1000)
    assert user.text("#note").startswith("Cannot pin")
    assert user.pins() == {"tau": 35}


def test_a_window_is_narrowed_until_it_shows_no_bias_or_else_is_called_rough(user):
    x, noise = np.random.default_rng(0).normal(size=(2, 50_000))
    user.open(page_of({"x": x, "y": np.cos(20 * x) + noise / 10}))
    user.type_pin("x", 0)  # the first window is 0.05 wide on each side, and biases the mean by 1.5 sd
    assert user.text("#note").startswith("Approximate")
    assert user.moments()["y"] == pytest.approx((1, 0.1), abs=0.025)
    user.type_pin("x", 2.827)
    assert user.text("#note").startswith("Rough: the nearer draws differ")


def test_a_pin_in_a_hole_is_refused(user):
    rng = np.random.default_rng(0)
    angle, radius = rng.uniform(0, 2 * np.pi, 20_000), rng.normal(1, 0.03, 20_000)
    modes = rng.normal(rng.choice([-1, 1], 20_000), 0.05)
    user.open(page_of({"x": radius * np.cos(angle), "y": radius * np.sin(angle), "modes": modes}))
    for name, value in (("modes", 0.5), ("x", 0.1), ("y", 0.2)):
        user.type_pin(name, value)
    assert user.pins() == {"x": 0.1}
    user.type_pin("y", 1)
    assert user.pins() == {"x": 0.1, "y": 1}


def test_parameters_have_their_kinds_and_are_not_linked_to_the_network(user):
    rng = np.random.default_rng(0)
    count, z = rng.poisson(2, 20_000), rng.normal(size=20_000)
    columns = {
        "one": np.ones(20_000),
        "count": count,
        "rate": np.exp(z),
        "half": rng.choice([0.5, 1.5], 20_000),
        "lost": np.where(z > 3, np.inf, z),
        "turn": (z / 10) % 1,
        "excess": np.maximum(z - 1.5, 0),
        "sum": count + z,
    }
    user.open(page_of(columns, {"half": Discrete((0.5, 1.5, 2.5)), "turn": Periodic(0, 1)}))
    assert list(user.moments()) == ["count", "rate", "half", "turn", "excess", "sum"]
    assert [name in user.text("#omitted") for name in ("one", "lost", "rate")] == [True, True, False]
    assert user.moments()["turn"][1] == pytest.approx(0.1, rel=0.02)
    assert user.moments()["excess"][0] == pytest.approx(columns["excess"].mean(), rel=0.01)
    assert user.card(2).locator(".marginal > .axis span").all_text_contents() == ["0.5", "1.5", "2.5"]
    user.drag(0, 0.4)
    (pin,) = user.pins().values()
    assert user.moments()["sum"] == pytest.approx((pin + z[count == pin].mean(), z[count == pin].std()), abs=0.01)

    user.find("rate")
    user.press("g")
    assert user.page.locator(".box").count() == 3
    assert user.page.locator(".lit, .dim").count() == 0
    user.page.locator('[data-gate="1"]').click()
    assert user.text("#inspect h2") == "G1"
    with pytest.raises(qtnvi.QtnviError, match="no parameter to show"):
        page_of({"one": np.ones(5)})
