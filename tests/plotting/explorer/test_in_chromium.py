"""The explorer, driven as a user would, in a browser."""

import re
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import qtnvi
from qtnvi.basis.cells import Cells
from qtnvi.basis.narrowed import Narrowed
from qtnvi.coordinates import Affine, Bounds, Coordinates, Stretch, Taper, Whitening
from qtnvi.density.report import Stage
from qtnvi.density.state import State
from qtnvi.plotting.explorer import answers
from qtnvi.variables import Variables
from tests import dense, gates
from tests.density.files import VERSION_2

INF = np.inf
MAPS = (
    Bounds(np.array([-INF, 0, -1, -INF, -INF]), np.array([INF, INF, 2, 3, INF])),
    Taper(np.array([0, 0.1, 0, 0, -10]), np.array([0, 0.3, 0, 0, -20])),
    Affine(np.array([1e6, 0, 0.3, 0, -2]), np.array([0.01, 0.2, 0.5, 0.2, 30])),
    Stretch(np.full(5, 2.0)),
    Affine(np.zeros(5), np.full(5, 0.3)),
)
SCRIPT = "</script><img src=x onerror=\"document.title='ran'\"><!--"


def test_a_far_trace_does_not_ruin_the_moments_on_a_card(user):
    q = qtnvi.load(VERSION_2 / "traces/tau.npz")
    user.open(q)
    shown = [float(user.card(0).get_attribute(f"data-{moment}")) for moment in ("mean", "sd")]
    np.testing.assert_allclose(shown, [q.mean()[0], q.sd()[0]], rtol=1e-3)


def with_every_basis(ansatz, dtype, graph=None):
    narrowing = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 3)))[0]
    cells = Cells.between(np.array([-3.0, 0.2, 3.0]), (-3.0, 3.0))
    bases = [qtnvi.Hermite(3), Narrowed(qtnvi.Hermite(6), narrowing), Narrowed(cells, narrowing)] * 2
    state = State.of(dense.random_state(ansatz, [3] * 5, dtype, graph=graph).circuit.network, bases[:5])
    return qtnvi.Density(state, Coordinates(MAPS), Variables.of(5, None), dense.REPORT)


@pytest.mark.parametrize(
    ("ansatz", "dtype"),
    [
        (qtnvi.Chain(3), float),
        (qtnvi.Tree(3), complex),
        (qtnvi.Staircase(window=2, ancillas=2), complex),
        (qtnvi.Brickwall(depth=2, rank=2), float),
    ],
    ids=["chain", "tree", "staircase", "brickwall"],
)
def test_two_pins_give_the_librarys_conditional_and_releasing_them_undoes_it(user, ansatz, dtype):
    q = with_every_basis(ansatz, dtype, nx.Graph([(0, 1), (1, 2), (1, 3), (3, 4)]))
    user.open(q)
    user.drag(3, 0.7)
    user.drag(2, 0.35)
    pins = user.pins()
    assert list(pins) == ["x3", "x2"]
    assert max(user.errors_against(q, pins)) < 1e-5
    assert np.abs(q.condition(pins).sd() / q.sd()[[0, 1, 4]] - 1).max() > 0.01  # so the pins did matter
    assert user.text("#note").startswith("Exact")

    user.card(3).locator(".release").click()
    user.drag(0, 0.6)
    assert list(user.pins()) == ["x2", "x0"]
    assert max(user.errors_against(q, user.pins())) < 1e-5
    user.page.get_by_text("Release all").click()
    assert max(user.errors_against(q, {})) < 1e-5


def test_a_joint_density_shades_the_dense_states_regions(user):
    q = dense.random_density(qtnvi.Tree(3), [3] * 6, graph=nx.Graph([(0, 1), (1, 2), (1, 3), (3, 4), (0, 5)]))
    user.open(q)
    user.type_pin("x3", 1.2)
    user.press("Escape")
    for d in (2, 4):
        user.card(d).locator(".name").click()
    opacity = user.page.locator("canvas").evaluate(
        """(canvas) => [...canvas.getContext("2d").getImageData(0, 0, 400, 400).data
            .filter((_, n) => n % 40 === 23 && Math.floor(n / 1600) % 10 === 5)]"""
    )
    features = []
    for axis, side in ((".joint .axis:not(.upright)", "left"), (".joint .upright", "bottom")):
        features.append(dense.hermite(np.polyval(user.scale_of(axis, side), 2.5 * np.arange(0.5, 40)), 3))
    psi = dense.closed(dense.amplitudes(q.network, 6), {3: 1.2})
    density = (np.abs(np.einsum("abcdef,xc,yd->yxabef", psi, *features)) ** 2).sum((2, 3, 4, 5))[::-1].ravel()
    shares = [density[np.array(opacity) > least].sum() / density.sum() for least in (170, 82, 22)]
    np.testing.assert_allclose(shares, [0.5, 0.9, 0.99], atol=0.015)
    assert ((np.array(opacity) > 170) == (density > np.sort(density)[-(np.array(opacity) > 170).sum()])).mean() > 0.98

    rest = q.condition({"x3": 1.2}).marginal("x4")
    shown = [float(re.sub(r"^\d+%", "", user.text(f".figures div:nth-child({n})"))) for n in (3, 4, 5)]
    np.testing.assert_allclose(shown, rest.quantile([0.05, 0.5, 0.95])[:, 0], atol=0.01)


def test_gates_bonds_and_cones(user):
    q = dense.random_density(qtnvi.Tree(3), [3] * 5, graph=nx.Graph([(0, 1), (1, 2), (1, 3), (3, 4)]))
    user.open(q)
    user.card(4).locator(".name").click()
    cone = {tag for tag in q.marginal_network([4]).tags if re.fullmatch(r"G\d+", tag)}
    assert set(user.page.locator(".box.lit").all_text_contents()) == cone
    assert len(cone) < 5
    assert re.search(rf"{len(cone)} of 5 tensors.*\d multiplications", user.text("#inspect"))

    user.page.locator('[data-gate="1"]').click()
    assert " \N{MULTIPLICATION SIGN} ".join(map(str, q.network["G1"].shape)) in user.text("#inspect")
    assert "GATE, G1, ISOMETRIC" in user.text("#inspect")
    bonds, drawn = user.page.locator("[data-bond]"), []
    for bond in bonds.all():
        x, y = bond.locator(".target").evaluate(
            """(path) => { const { x, y } = path.getPointAtLength(path.getTotalLength() - 9)
                .matrixTransform(path.getScreenCTM()); return [x, y]; }"""
        )
        user.page.mouse.click(x, y)
        width = bond.locator(".stroke").evaluate("(path) => parseFloat(path.style.strokeWidth)")
        drawn.append((width, float(re.search(r"entropy([\d.]+) nats", user.text("#inspect"))[1])))
    np.testing.assert_allclose([entropy for _, entropy in sorted(drawn)], sorted(q.entropies().values()), rtol=5e-3)


def test_draws_give_a_gaussians_conditional_and_say_how_many_stand_behind_it(user):
    factor = np.array([[1.0, 0, 0], [0.8, 0.6, 0], [-0.5, 0.5, 0.4]])
    maps = Bounds(np.array([-INF, -INF, 0]), np.full(3, INF)), Whitening(np.array([3.0, 0, -1]), factor)
    q = dense.random_density(qtnvi.Chain(1), [1] * 3, float, maps=maps)
    user.open(q)
    assert "mix the variables, so the page works from 50,000 draws" in user.text("#note")
    user.drag(0, 0.75)
    user.drag(1, 0.65)
    note = re.match(r"Approximate: from the (\d+) of 50,000 draws.* by about ([\d.]+) sd", user.text("#note"))
    count, noise = int(note[1]), float(note[2])
    assert count == round(50_000 ** (2 / 3) / 3)
    assert noise == pytest.approx(count**-0.5, abs=0.01)
    assert max(user.errors_against(q, user.pins())) < 3 / count**0.5
    user.type_pin("x1", -0.8)
    assert user.text("#note").startswith("Rough: few draws lie here")
    user.type_pin("x1", -4)  # over 8 sds out, given x0
    assert user.text("#note").startswith("Cannot pin x1 = -4")
    user.type_pin("x2", -1)
    assert user.text("#note").startswith("Cannot pin x2 = -1")
    assert list(user.pins()) == ["x0", "x1"]


def test_a_curve_follows_the_density_and_a_wire_picks_its_variable(user, monkeypatch):
    q = dense.random_density(qtnvi.Chain(2), [3] * 2, float)
    for settings, bound in ((answers.Settings(), 0.002), (answers.Settings(most_numbers=0), 0.05)):
        monkeypatch.setattr(answers, "SETTINGS", settings)
        user.open(q)
        user.page.locator(".line.system-wire .target").last.dispatch_event("click")
        assert user.text("#inspect h2").startswith("x1")
        outline = user.page.locator("#inspect .now").get_attribute("d")
        across, down = np.array(re.findall(r"(-?[\d.]+) (-?[\d.]+)", outline), float)[2:-2].T
        drawn = 200 - down
        x = np.polyval(user.scale_of("#inspect .axis", "left"), across / 2)
        density = np.exp(q.marginal("x1").log_prob(x[:, None]))
        np.testing.assert_allclose(drawn / drawn.max(), density / density.max(), atol=bound)


def test_a_thousand_variables_by_search_and_keyboard_alone(user):
    q = dense.random_density(qtnvi.Chain(2), [2] * 1000, float)
    user.open(q)
    assert user.page.locator(".card").count() < 100
    user.find("x617")
    user.press("ArrowUp", "Shift+ArrowUp", "ArrowRight", "ArrowRight", "ArrowDown")
    pins = user.pins()
    assert list(pins) == ["x617", "x619"]
    rest = q.marginal([617, 618, 619]).condition(pins)
    user.page.locator('.card[data-variable="618"][data-mean]').wait_for()
    assert float(user.card(618).get_attribute("data-mean")) == pytest.approx(rest.mean()[0], abs=1e-5)
    assert re.fullmatch(r"x6[12]\d", user.text(".shifts:not(.stale) button .name"))

    user.press("Delete")
    assert list(user.pins()) == ["x617"]
    user.press("g", "Tab", "Enter")
    assert user.text("#inspect h2") == "G618"
    user.press("Escape", "r", "End")
    assert user.pins() == {}
    assert user.page.evaluate("document.activeElement.dataset.variable") == "999"

    user.type_pin("x0", 50)
    assert user.text("#note").startswith("Cannot pin x0 = 50")


def test_a_plate_unfolds_and_a_hubs_cone_leaves_out_the_gates_that_it_controls(user, monkeypatch):
    monkeypatch.setattr(answers, "SETTINGS", answers.Settings(most_draws=1000))
    user.open(gates.gated(20))
    user.page.locator(".card.stack").last.click()
    assert user.page.evaluate("document.activeElement.matches('details[open] .card')")
    user.press("Enter")
    assert user.page.locator(".box.lit").all_text_contents().count("Gauss") == 2
    user.press("Escape")
    user.find("x3")
    assert {"bounds", "whiten", "G0"} <= set(user.page.locator(".box.lit").all_text_contents())
    assert "Gauss" not in user.page.locator(".box.lit").all_text_contents()


def test_names_and_the_report_stay_text_in_a_notebooks_frame(user):
    names = [SCRIPT, "${1} $x^2$ &amp;", "two\nlines"]
    stages = Stage(SCRIPT, 1.0, SCRIPT, kl=np.nan, losses=(3.0, np.inf, 0.1)), Stage("check", 0.5, kl=0.7)
    report = replace(dense.REPORT, reliable=False, problems=(SCRIPT,), topology=SCRIPT, stages=stages)
    q = qtnvi.Density(dense.random_state(qtnvi.Chain(2), [2] * 3), Coordinates(), Variables.of(3, names), report)
    user.path.write_text(f'<meta charset="utf-8">{q.explore()._repr_html_()}', "utf-8")
    user.page.goto(user.path.as_uri())
    frame = user.page.frame_locator("iframe")
    frame.locator(".card[data-mean]").first.wait_for()
    assert frame.locator(".card .name").all_text_contents() == [*names[:2], r"two\nlines"]
    assert frame.locator("#fit").inner_text().count(SCRIPT) == 5
    assert frame.locator("#fit h2").text_content() == "The fit is NOT reliable"
    assert frame.locator(".trace").count() == 1
    frame.locator(".card .name").first.click()
    frame.locator(".card .area").first.click()
    assert frame.locator("#pins .pin").text_content().startswith(f"{SCRIPT} = ")
    assert frame.locator("#inspect h2").text_content().startswith(SCRIPT)
    assert frame.locator("img").count() == 0

    colours = []
    for _ in range(2):
        colours.append(frame.locator("body").evaluate("(body) => getComputedStyle(body).backgroundColor"))
        frame.locator("#theme").click()
    assert [int(re.search(r"\d+", colour)[0]) > 128 for colour in colours] == [True, False]
