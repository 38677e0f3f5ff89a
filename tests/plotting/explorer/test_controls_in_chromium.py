"""Typing, touching and reading the explorer."""

import numpy as np
import pytest
from scipy import stats

import qtnvi
from qtnvi.coordinates import Affine, Bounds
from tests import dense


def test_a_typed_pin_is_read_as_it_was_meant_or_is_kept(user):
    user.open(dense.random_density(qtnvi.Chain(2), [3] * 2))
    for text, value in {"0,5": 0.5, "\N{MINUS SIGN}1.25": -1.25, " 2e\N{MINUS SIGN}1": 0.2, "+.75": 0.75}.items():
        user.type_pin("x0", text)
        assert user.pins() == {"x0": value}
    for text in ("one", "1,000", "1.2.3", "0x1", "1e999", "1 2"):
        user.type_pin("x0", text)
        assert user.pins() == {"x0": 0.75}
        assert text in user.text("[role=alert]")
    user.page.locator("[data-panel] input").fill("1.5")
    user.page.get_by_role("button", name="Pin", exact=True).click()
    assert user.pins() == {"x0": 1.5}
    assert user.page.locator("[role=alert]").is_hidden()

    user.page.locator("[data-panel] input").press_sequentially("25")
    user.page.get_by_text("Release all").click()
    assert user.pins() == {}


def test_a_finger_scrolls_without_pinning_and_pins_by_a_tap_or_a_slide(browser, tmp_path):
    dense.random_density(qtnvi.Chain(2), [2] * 20).explore().save(tmp_path / "page.html")
    with browser.new_context(offline=True, has_touch=True, viewport={"width": 400, "height": 800}) as context:
        page = context.new_page()
        page.goto((tmp_path / "page.html").as_uri())
        session = context.new_cdp_session(page)

        def pins_after(d, right, down):
            box = page.locator(f'.card[data-mean][data-variable="{d}"] .area').bounding_box()
            for step in range(6):
                point = {"x": box["x"] + 30 + right * step / 5, "y": box["y"] + 25 + down * step / 5}
                kind = "touchMove" if step else "touchStart"
                session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
            session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
            return page.locator("#pins .pin").count()

        assert [pins_after(0, 0, 0), pins_after(1, 50, 5), pins_after(3, 10, -120)] == [1, 2, 2]
        page.wait_for_function("() => document.getElementById('board').scrollTop > 50")


def test_what_moved_most_is_in_sight_with_its_index(user):
    names = [f"the_effect_of_the_treatment_in_each_school_and_year[{d},north]" for d in range(3)]
    user.open(dense.random_density(qtnvi.Chain(3), [3] * 3, names=names))
    user.find(names[1])
    user.find(names[2])
    user.drag(0, 0.7)
    index = user.page.locator(".shifts:not(.stale) .name span + span").first
    assert index.text_content() in ("[1,north]", "[2,north]")
    assert index.evaluate(
        """(node) => { const { right, bottom } = node.getBoundingClientRect();
            return document.elementFromPoint(right - 2, bottom - 4) === node; }"""
    )


def test_a_page_says_what_is_given(user):
    q = dense.random_density(qtnvi.Chain(2), [2] * 2)
    user.open(q)
    assert user.page.locator("#given").is_hidden()
    user.open(q.condition({"x0": 0.5}))
    assert user.page.locator("#given").inner_text() == "given x0 = 0.5"


def test_a_small_quantile_of_a_wide_variable_keeps_three_digits(user):
    maps = Bounds(np.zeros(1), np.full(1, np.inf)), Affine(np.array([0.2425]), np.ones(1))
    user.open(dense.random_density(qtnvi.Chain(1), [1], float, maps=maps))
    user.find("x0")
    wanted = stats.lognorm(1, scale=np.exp(0.2425)).ppf(0.05)
    assert float(user.text(".figures div:nth-child(3)").removeprefix("5%")) == pytest.approx(wanted, abs=1e-3)
