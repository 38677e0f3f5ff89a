"""The HTML page works in a real browser that has no network."""

import pytest

from qtnvi.cli import main


@pytest.fixture
def page(browser):
    pytest.importorskip("plotly", reason='pip install ".[plot]"')
    return browser.new_context(offline=True).new_page()


def centre(element):
    box = element.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_the_page_renders_hovers_and_zooms_offline(page, awkward, tmp_path):
    saved, path = tmp_path / "fit.npz", tmp_path / "net.html"
    awkward.save(saved)
    assert main(["draw", str(saved), "-o", str(path)]) == 0
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(path.as_uri())

    gates = [page.locator(f'.textpoint text:text-is("G{number}")') for number in (2, 3)]
    page.mouse.move(*centre(gates[0]))
    details = page.locator(".hovertext").text_content()
    assert "tags: GATE, G2, ISOMETRIC" in details
    assert "shape: (3, 3, 3, 3)" in details
    assert "bond spectrum" in details
    assert f"k2 ({awkward.names[2]})" in details
    assert page.locator(".annotation-text").all_text_contents() == [*awkward.names, "a0"]

    assert not page.locator('[data-title^="Share"]').count()

    gap = centre(gates[1])[0] - centre(gates[0])[0]
    page.locator('[data-title="Zoom in"]').click()
    page.wait_for_function("document.querySelector('.js-plotly-plot').layout.xaxis.range[0] > -6")
    assert centre(gates[1])[0] - centre(gates[0])[0] > 1.5 * gap
    assert (requests, errors) == ([path.as_uri()], [])
