"""A user at a browser with no network. Any request or console message fails a test."""

import numpy as np
import pytest

import qtnvi
from qtnvi.kinds import Periodic


class User:
    def __init__(self, page, path):
        self.page, self.path = page, path

    def open(self, q):
        (q.explore() if isinstance(q, qtnvi.Density) else q).save(self.path)
        self.page.goto(self.path.as_uri())
        self.page.locator(".card[data-mean]").first.wait_for()

    def card(self, d):
        return self.page.locator(f'.card[data-variable="{d}"]')

    def drag(self, d, share):
        box = self.card(d).locator(".area").bounding_box()
        self.page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 20)
        self.page.mouse.down()
        self.page.mouse.move(box["x"] + share * box["width"], box["y"] + 20)
        self.page.mouse.up()

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def find(self, name):
        self.press("/")
        self.page.keyboard.insert_text(name)
        self.press("Enter")

    def type_pin(self, name, value):
        self.find(name)
        self.page.locator("[data-panel] input").first.fill(str(value))
        self.press("Enter")
        self.card(0).focus()

    def text(self, selector):
        return self.page.locator(selector).first.text_content().replace("\N{MINUS SIGN}", "-")

    def pins(self):
        chips = self.page.locator("#pins .pin button:first-child").all_text_contents()
        pairs = (chip.rpartition(" = ") for chip in chips)
        return {name: float(value.replace("\N{MINUS SIGN}", "-")) for name, _, value in pairs}

    def scale_of(self, axis, side):
        """Return the line from a percentage of an axis to the value there, as its ticks have it."""
        ticks = self.page.locator(f"{axis} span").evaluate_all(
            f"(all) => all.map((tick) => [parseFloat(tick.style.{side}), +tick.textContent.replace('\u2212', '-')])"
        )
        return np.polyfit(*np.transpose(ticks), 1)

    def moments(self):
        """Return the mean and sd on each card that is in view, by its name."""
        rows = self.page.locator(".card[data-mean]").evaluate_all(
            "(cards) => cards.map(({ dataset, firstChild }) => [firstChild.textContent, +dataset.mean, +dataset.sd])"
        )
        return {name: (mean, sd) for name, mean, sd in rows}

    def errors_against(self, q, given):
        """Return the worst error of a mean and of an sd on the cards, in sds. An angle's goes the short way."""
        shown, rest = self.moments(), q.condition(given)
        means, sds = np.array([shown[name] for name in rest.names]).T
        gaps = means - rest.mean()
        for d, kind in enumerate(rest._variables.kinds):
            if isinstance(kind, Periodic):
                gaps[d] -= kind.period * round(gaps[d] / kind.period)
        return np.abs(gaps / rest.sd()).max(), np.abs(sds / rest.sd() - 1).max()


@pytest.fixture(scope="module")
def tab(browser):
    page = browser.new_context(offline=True, viewport={"width": 1280, "height": 900}).new_page()
    page.set_default_timeout(20_000)
    heard = []
    page.on("request", lambda request: heard.append(request.url))
    page.on("console", lambda message: heard.append(message.text))
    page.on("pageerror", heard.append)
    return page, heard


@pytest.fixture
def user(tab, tmp_path):
    page, heard = tab
    heard.clear()
    yield User(page, tmp_path / "page.html")
    assert set(heard) == {(tmp_path / "page.html").as_uri()}
