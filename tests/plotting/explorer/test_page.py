"""What goes into the explorer's page. These need no browser."""

import html
import json
import re

import numpy as np
import pytest

import qtnvi
from qtnvi.cli import main
from qtnvi.coordinates import MAPS, Affine
from qtnvi.plotting.explorer import answers
from qtnvi.plotting.explorer.packing import SCRIPTED_MAPS
from tests import dense, gates


def data_of(q):
    document = html.unescape(re.search('srcdoc="([^"]*)"', q.explore()._repr_html_())[1])
    return json.loads(re.search('type="application/json">(.*?)</script>', document)[1])


def test_the_command_writes_the_page_that_a_notebook_shows(awkward, tmp_path, capsys):
    fit, path = tmp_path / "fit.npz", tmp_path / "page.html"
    awkward.save(fit)
    assert main(["explore", str(fit), "-o", str(path)]) == 0
    assert f'srcdoc="{html.escape(path.read_text("utf-8"))}"' in qtnvi.load(fit).explore()._repr_html_()
    assert "<script>f()" not in path.read_text("utf-8")

    assert main(["explore", str(fit), "-o", str(fit)]) == 1
    assert ".html" in capsys.readouterr().err
    assert qtnvi.load(fit).names == awkward.names
    with pytest.raises(qtnvi.QtnviError, match="cannot write"):
        awkward.explore().save(tmp_path / "missing" / "page.html")


def test_the_script_knows_every_separable_map():
    """Behind one that it did not, a page would work from draws where it could be exact."""
    assert {kind for kind in MAPS.values() if kind.separable} == set(SCRIPTED_MAPS)


@pytest.mark.parametrize("limit", ["most_numbers", "most_products"])
def test_a_network_too_large_to_embed_goes_by_draws(awkward, monkeypatch, limit):
    assert data_of(awkward)["source"]["kind"] == "network"
    monkeypatch.setattr(answers, "SETTINGS", answers.Settings(**{limit: 100}, most_draws=1000))
    source = data_of(awkward)["source"]
    assert (source["kind"], source["count"]) == ("draws", 1000)
    assert "too large" in source["reason"]


def test_draws_that_round_to_one_number_are_refused(monkeypatch):
    monkeypatch.setattr(answers, "SETTINGS", answers.Settings(most_numbers=0, most_draws=1000))
    q = dense.random_density(qtnvi.Chain(1), [2], maps=[Affine(np.array([1e30]), np.ones(1))])
    with pytest.raises(qtnvi.QtnviError, match="round to one number"):
        q.explore()


def test_bonds_have_the_dense_states_spectra_and_costs_grow_along_the_cone():
    q = dense.random_density(qtnvi.Chain(3), [4] * 6)
    data, psi = data_of(q), dense.amplitudes(q.network, 6)
    assert len(data["bonds"]) == 5
    for bond in data["bonds"]:
        weights = np.linalg.svd(psi.reshape(4 ** bond["ends"][1], -1), compute_uv=False)[:3] ** 2
        np.testing.assert_allclose(bond["weights"], weights, rtol=1e-3)
        assert bond["entropy"] == pytest.approx(-weights @ np.log(weights))
    costs = [wire["cost"]["products"] for wire in data["wires"]]
    assert np.diff(costs)[1:4].tolist() == [2 * 4 * 3**3] * 3  # one more step E -> A E A^+ of a chain's environment
    assert costs[4] == pytest.approx(qtnvi.cost(q.marginal_network([4])).flops, rel=0.3)


def test_a_plate_stands_for_its_variables_and_each_is_at_one_leg(monkeypatch):
    monkeypatch.setattr(answers, "SETTINGS", answers.Settings(most_draws=1000))
    legs = [leg["variables"] for leg in data_of(gates.gated(20))["diagram"]["legs"]]
    assert legs[:2] == [[1], [3]]  # the hubs
    assert max(map(len, legs)) > 2
    assert sorted(d for leg in legs for d in leg) == list(range(20))


def test_variables_leave_a_gate_in_the_users_order_and_keep_their_own_bounds(monkeypatch):
    monkeypatch.setattr(answers, "SETTINGS", answers.Settings(most_draws=1000))
    q = gates.gated(10)
    data = data_of(q)
    legs = data["diagram"]["legs"]
    assert [leg["variables"] for leg in legs] == [[d] for d in (1, 3, 0, 2, 4, 5, 6, 7, 8, 9)]
    boxes = [box for box in data["diagram"]["boxes"] if data["gates"][box["gate"]]["name"] == "bounds"]
    under = {leg["variables"][0] for leg in legs for box in boxes if box["low"][0] < leg["x"] < box["high"][0]}
    assert under == set(np.flatnonzero(np.isfinite(q._coordinates.bounds(10)).any(1)))
