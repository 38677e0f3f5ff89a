"""The paper's method: its loss, its training, and what it reports."""

import networkx as nx
import numpy as np
import pytest
import torch

import qtnvi
from qtnvi.network.boundaries import absorb_boundaries
from qtnvi.network.environments import Expectation
from qtnvi.network.isometry import isometry_defect
from qtnvi.optimize import uniform
from qtnvi.routes import training
from qtnvi.targets.view import View
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")


@pytest.mark.parametrize(("size", "core"), [(3, 2**18), (7, 2**18), (3, 0)], ids=["K=3", "K=7", "no core"])
def test_the_uniform_estimator_is_the_weighted_sum_over_its_points(size, core, monkeypatch):
    monkeypatch.setattr(uniform, "LARGEST_CORE", core)
    target, state = qtnvi.targets.synthetic("gmm3", 4), dense.random_state(qtnvi.Staircase(2, 1), [size] * 4)
    (sample,) = uniform.uniform_samples(View.of(target), state.bases, 1, 500, np.random.default_rng(5))
    terms = uniform.UniformTerms(nx.path_graph(4), state.bases)(sample)
    circuit, edge = absorb_boundaries(state.circuit), state.bases[0].reach[1]
    z, psi = np.random.default_rng(5).uniform(-edge, edge, (500, 4)), dense.amplitudes(circuit.network, 4)
    wanted = 0.0
    for point, score in zip(z, target.score(z), strict=True):
        for d in range(4):
            neighbours = {k: point[k] for k in (d - 1, d + 1) if 0 <= k < 4}
            row = 2 * dense.hermite_slopes(point[d], size) - score[d] * dense.hermite(point[d], size)
            error = np.tensordot(dense.closed(psi, neighbours), row, (max(d - 1, 0), 0))
            wanted += (2 * edge) ** (1 + len(neighbours)) / 500 * np.linalg.norm(error) ** 2
    assert Expectation(circuit, terms)([torch.tensor(t.data) for t in circuit.tensors]) == pytest.approx(
        wanted, rel=1e-10
    )


@pytest.mark.parametrize("dtype", [float, complex])
def test_one_gate_over_all_wires_reaches_the_lowest_eigenvalue(dtype):
    target = qtnvi.targets.synthetic("xshape", 2)
    energies = np.linalg.eigvalsh(dense.fisher_matrix(target.score, [5, 5], dense.NODES, np.full(131, dense.STEP)))
    q = qtnvi.fit(target, preset="paper", estimator="quadrature", dtype=dtype, seed=0)
    assert q.report.stop_reason == "converged"
    trained = next(stage for stage in q.report.stages if stage.name == "train")
    assert trained.losses[-1] == pytest.approx(energies[0], rel=1e-3)


def test_the_preset_reaches_the_papers_figure_with_unitary_gates():
    target = qtnvi.targets.synthetic("xshape", 5)
    q, draws = qtnvi.fit(target, preset="paper", steps=900, seed=0), target.sample(10_000, seed=1)
    assert np.mean(target.log_prob(draws) - q.log_prob(draws)) < 1.1 * 0.26
    assert q.report.stop_reason == "hit the step limit"
    gates = q.network.select_tensors("GATE")
    assert [(gate.shape, gate.dtype) for gate in gates] == [((5, 5, 5, 5), "complex128")] * 4
    assert max(map(isometry_defect, gates)) < 1e-10


@pytest.mark.slow
def test_gp_regr_whitened_at_five_functions(posterior):
    target = posterior("gp_regr")
    q = qtnvi.fit(target, preset="paper", standardize="full", estimator="quadrature", seed=0)
    draws = target.reference_draws()
    assert ((target.score(draws) - q.score(draws)) ** 2).sum(-1).mean() < 0.1
    assert q.report.stages[0].note == "by GSM"


def run(**options):
    return qtnvi.fit(qtnvi.targets.synthetic("gmm3", 3), **{"preset": "paper", "steps": 10, "seed": 0, **options})


def test_a_seed_fixes_the_result_and_leaves_global_state_alone():
    before = torch.get_rng_state(), np.random.get_state()[1]  # noqa: NPY002
    first, again, other = (run(seed=seed).mean() for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).max() > 1e-3
    assert torch.equal(before[0], torch.get_rng_state())
    np.testing.assert_array_equal(before[1], np.random.get_state()[1])  # noqa: NPY002


def test_drawing_points_ahead_changes_neither_the_fit_nor_its_evaluations(monkeypatch):
    monkeypatch.setattr(training, "SETTINGS", training.SETTINGS._replace(share_ahead=1))
    ahead = run(steps=13)
    monkeypatch.setattr(training, "SETTINGS", training.SETTINGS._replace(steps_ahead=1))
    singly = run(steps=13)
    np.testing.assert_allclose(ahead.mean(), singly.mean(), atol=1e-5)
    assert ahead.report.evaluations == singly.report.evaluations


def test_a_checkpoint_holds_the_points_drawn_ahead(monkeypatch, tmp_path):
    monkeypatch.setattr(training, "SETTINGS", training.SETTINGS._replace(share_ahead=1))
    run(checkpoint=tmp_path / "fit", callback=lambda progress: progress.step == 5)
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "fit").mean(), run().mean())


def test_the_callback_sees_each_step_and_can_stop():
    seen = []
    q = run(callback=lambda progress: seen.append(progress) or progress.step == 4)
    assert q.report.stop_reason == "stopped by the callback"
    assert [(p.stage, p.step, p.loss) for p in seen] == [
        ("train", n + 1, x) for n, x in enumerate(q.report.stages[-2].losses)
    ]
    np.testing.assert_array_equal(q.mean(), run(steps=4).mean())


def test_an_interrupt_hands_back_the_fit_so_far():
    def interrupt(progress):
        if progress.step == 5:
            raise KeyboardInterrupt

    q = run(callback=interrupt)
    assert q.report.stop_reason == "interrupted"
    np.testing.assert_array_equal(q.mean(), run(steps=4).mean())


def test_the_progress_bar_shows_only_when_asked(capsys):
    run()
    assert capsys.readouterr().err == ""
    run(progress=True)
    assert "train" in capsys.readouterr().err


@pytest.mark.parametrize("estimator", ["uniform", "quadrature"])
def test_a_nan_score_names_the_variable_and_the_point(estimator):
    def score(x):
        return torch.stack([-x[:, 0], torch.where(x[:, 1] > 3, torch.nan, -x[:, 1])], dim=1)

    with pytest.raises(qtnvi.QtnviError, match=r"score of 'b' is NaN at \(a = .*, b = [3-9]"):
        qtnvi.fit(qtnvi.Target(score=score, dim=2, names=["a", "b"]), preset="paper", estimator=estimator, seed=0)
