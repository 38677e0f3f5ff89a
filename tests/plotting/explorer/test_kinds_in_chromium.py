"""Discrete variables and angles in the explorer."""

import itertools
import math
import re

import numpy as np
import pytest
import torch

import qtnvi
from qtnvi.plotting.explorer import answers

K, S = np.arange(2.0, 8), np.array([-1.0, 1])
DAY = 24


def log_mass(k, s, hour, xp):
    """The value k = 5 has no mass."""
    angle = 2 * math.pi * (hour - 1) / DAY
    return xp.where(k == 5, -math.inf, -((k - 4 - s) ** 2) / 4 + 0.3 * s + (1.5 * xp.cos(angle) + s * xp.sin(angle)))


@pytest.fixture(scope="module")
def plain():
    kinds = {"discrete": {"k": range(2, 8), "s": (-1, 1)}, "periodic": {"hour": (0, DAY)}}
    return qtnvi.fit(qtnvi.Target(lambda x: log_mass(*x.T, torch), names=["k", "s", "hour"], **kinds), seed=0)


@pytest.fixture(scope="module")
def hybrid():
    def log_prob(x):
        m, rate, w = x.T
        return (3 + m / 2) * rate.log() - 2 * rate - m / 2 + 12 * (w - 0.3 * (rate / 2).log()).cos()

    kinds = {"discrete": {"m": 3}, "periodic": {"w": (0, math.tau)}, "bounds": {"rate": (0, None)}}
    return qtnvi.fit(qtnvi.Target(log_prob, names=["m", "rate", "w"], **kinds), seed=0)


def masses():
    return np.exp(log_mass(*np.meshgrid(K, S, np.arange(DAY), indexing="ij"), np))


def probabilities(user):
    chips = user.page.locator("[data-panel]").first.locator(".likeliest button").all_text_contents()
    pairs = (re.fullmatch(r"P\((.+)\) = (.+)", chip.replace("\N{MINUS SIGN}", "-")).groups() for chip in chips)
    return {float(value): float(mass) for value, mass in pairs}


def test_pins_on_values_and_angles_give_the_librarys_conditional(user, plain):
    user.open(plain)
    assert user.text("#note").startswith("Exact")
    assert max(user.errors_against(plain, {})) < 1e-5
    user.drag(0, 0.21)
    assert user.pins() == {"k": 3}
    assert max(user.errors_against(plain, {"k": 3})) < 1e-5
    user.type_pin("hour", -2.5)
    assert user.pins() == {"k": 3, "hour": 21.5}
    assert max(user.errors_against(plain, user.pins())) < 1e-5
    user.type_pin("k", 5)
    assert user.text("#note").startswith("Cannot pin k = 5")
    user.type_pin("k", 3.4)
    assert "The nearest is 3" in user.text("[role=alert]")
    assert user.pins()["k"] == 3

    user.press("r", "Escape")
    user.find("hour")
    shown = [float(re.sub(r"^\d+%", "", user.text(f".figures div:nth-child({n})"))) for n in (3, 4, 5)]
    np.testing.assert_allclose(shown, plain.marginal("hour").quantile([0.05, 0.5, 0.95])[:, 0], atol=0.06)
    assert np.polyval(user.scale_of("#inspect .axis", "left"), [0, 100]) == pytest.approx([0, DAY], abs=1e-3)


@pytest.mark.parametrize(("most_numbers", "bound"), [(10**6, 6e-4), (0, 0.01)], ids=["exact", "draws"])
def test_bars_cells_and_keys_follow_the_enumerated_masses(user, plain, monkeypatch, most_numbers, bound):
    monkeypatch.setattr(answers, "SETTINGS", answers.Settings(most_numbers=most_numbers))
    user.open(plain)
    joint = masses().sum(2) / masses().sum()
    user.find("s")
    user.find("k")
    assert probabilities(user) == pytest.approx({k: p for k, p in zip(K, joint.sum(1), strict=True) if p}, abs=bound)
    assert user.page.locator("#inspect .marginal > .axis").first.locator("span").all_text_contents() == list("234567")
    bars = re.findall(r"L[\d.]+ ([\d.]+)L[\d.]+ \1L", user.card(0).locator(".now").get_attribute("d"))
    heights = 200 - np.array(bars, float)
    np.testing.assert_allclose(heights / heights.sum(), joint.sum(1)[K != 5], atol=bound)
    opacity = user.page.locator("canvas").evaluate(
        """(canvas, at) => { const { data } = canvas.getContext("2d").getImageData(0, 0, 400, 400);
            return at.map(([y, x]) => data[4 * (400 * y + x) + 3]); }""",
        list(itertools.product(range(367, 0, -67), (100, 300))),
    )
    np.testing.assert_allclose((np.reshape(opacity, (6, 2)) / 255) ** 2, joint / joint.max(), atol=0.005 + 4 * bound)

    walked = []
    for key in ["ArrowUp"] * 4 + ["ArrowDown"] * 2 + ["Shift+ArrowDown"]:
        user.press(key)
        walked.append(user.pins()["k"])
    assert walked == [4, 6, 7, 7, 6, 4, 2]


def test_a_hybrids_draws_match_a_value_exactly_and_an_angle_across_its_seam(user, hybrid):
    user.open(hybrid)
    assert max(user.errors_against(hybrid, {})) < 0.015
    user.type_pin("m", 2)
    assert "that match the pins" in user.text("#note")
    assert max(user.errors_against(hybrid, {"m": 2})) < 0.03
    user.press("r")
    radii = []
    for w in (0.001, 6.282, 0.1):
        user.type_pin("w", w)
        radii.append(float(re.match(r"Approximate.* up to ([\d.]+) sd", user.text("#note"))[1]))
        assert max(user.errors_against(hybrid, {"w": w})) < 0.07
    assert max(radii) < 1.25 * min(radii)  # with only one side of the seam, a window would be twice as wide
    user.type_pin("w", 3.1)
    assert user.text("#note").startswith("Cannot pin w")
    user.type_pin("rate", -1)
    assert user.text("#note").startswith("Cannot pin rate")


@pytest.mark.parametrize(
    ("fit", "kept", "given"),
    [
        ("plain", ["hour", "k"], {}),
        ("plain", ["k", "hour"], {"s": -1}),
        ("hybrid", ["m"], {}),
        ("hybrid", ["w", "m"], {}),
        ("hybrid", ["rate", "w"], {"m": 1}),
        ("hybrid", ["m"], {"rate": 2.0, "w": 0.1}),
    ],
)
def test_marginals_and_conditionals_have_pages(user, request, fit, kept, given):
    q = request.getfixturevalue(fit).condition(given).marginal(kept)
    user.open(q)
    assert max(user.errors_against(q, {})) < (1e-5 if fit == "plain" else 0.015)
