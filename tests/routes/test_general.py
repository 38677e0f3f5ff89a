"""Targets that no special route fits, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import qtnvi
from qtnvi.cli import main
from qtnvi.fitting import policy


@pytest.fixture
def general_alone(monkeypatch):
    monkeypatch.setattr(policy, "PLAN", [rule for rule in policy.PLAN if rule.is_general])


def bent(x):
    """x0 is standard normal, x1 is normal around sin(2 x0), and x2 is a log gamma."""
    ridge = stats.norm.logpdf(x[:, 1], np.sin(2 * x[:, 0]), 0.3)
    return stats.norm.logpdf(x[:, 0]) + ridge + stats.loggamma(2).logpdf(x[:, 2] - x[:, 1])


def bent_draws():
    a, e = np.random.default_rng(0).standard_normal((2, 20_000))
    b = np.sin(2 * a) + 0.3 * e
    return np.column_stack([a, b, b + stats.loggamma(2).rvs(20_000, random_state=1)])


def test_a_curved_target_with_no_gradient_is_fitted_and_every_evaluation_is_counted():
    asked = []
    q = qtnvi.fit(qtnvi.Target(lambda x: asked.append(len(x)) or bent(x), dim=3, backend="numpy"), seed=0)
    x = bent_draws()
    assert (bent(x) - q.log_prob(x)).mean() < 0.025
    assert q.report.log_evidence == pytest.approx(0, abs=0.02)
    assert q.report.evaluations == sum(asked) < 50_000
    np.testing.assert_allclose(q.condition({0: 0.7}).mean()[0], np.sin(1.4), atol=0.04)


def test_a_fit_of_branches_resumes_exactly(general_alone, tmp_path):
    target = qtnvi.Target(bent, dim=3, backend="numpy")
    options = {"seed": 0, "tolerance": 0.05, "checkpoint": tmp_path / "fit.npz"}
    with pytest.warns(qtnvi.FitWarning):
        qtnvi.fit(target, callback=lambda at: at.stage == "branches" and at.step == 1, **options)
    x = bent_draws()[:50]
    resumed = qtnvi.fit(target, **options)
    np.testing.assert_array_equal(resumed.log_prob(x), qtnvi.fit(target, seed=0, tolerance=0.05).log_prob(x))


def test_modes_of_many_variables_are_branches_with_their_true_weights():
    dim, rng = 20, np.random.default_rng(0)
    factors = np.eye(dim) + 0.1 * rng.standard_normal((2, dim, dim))
    laws = [
        stats.multivariate_normal(sign * np.full(dim, 2.0), f @ f.T) for sign, f in zip((1, -1), factors, strict=True)
    ]

    def terms(x):
        return np.log([[0.75], [0.25]]) + [np.atleast_1d(law.logpdf(x)) for law in laws]

    def score(x):
        shares = np.exp(terms(x) - np.logaddexp(*terms(x)))
        return sum(
            w[:, None] * np.linalg.solve(law.cov, (law.mean - x).T).T for w, law in zip(shares, laws, strict=True)
        )

    q = qtnvi.fit(qtnvi.Target(lambda x: np.logaddexp(*terms(x)), dim, score=score, backend="numpy"), seed=0)
    assert (q.sample(20_000, seed=0).sum(1) > 0).mean() == pytest.approx(0.75, abs=0.015)
    x = np.vstack([law.rvs(500, random_state=0) for law in laws])
    assert np.abs(q.log_prob(x) - np.logaddexp(*terms(x))).mean() < 0.1


def test_a_network_on_the_users_own_variables_asks_no_grid_of_the_target():
    covariance = 0.5 * np.eye(4) + 0.5
    precision = np.linalg.inv(covariance)
    target = qtnvi.Target(
        lambda x: -(x @ precision * x).sum(-1) / 2, 4, score=lambda x: -x @ precision, backend="numpy"
    )
    q = qtnvi.fit(target, standardize="diagonal", seed=0)
    assert q.report.evaluations < 20_000
    assert q.condition({0: 1.0}).report.stages[-1].note == "exact"
    np.testing.assert_allclose(q.covariance(), covariance, atol=0.06)


@pytest.fixture(scope="module")
def shells():
    """Thirty variables in pairs, each on a thick ring. No few Gaussians hold that, and chains mix well."""
    turn = stats.ortho_group.rvs(30, random_state=0)

    def radii(x):
        return np.linalg.norm((x @ turn).reshape(len(x), 15, 2), axis=2)

    def score(x):
        return (x @ turn * (1 - radii(x) ** 2 / 1.5).repeat(2, 1)) @ turn.T

    target = qtnvi.Target(lambda x: (radii(x) ** 2 / 2 - radii(x) ** 4 / 6).sum(1), 30, score=score, backend="numpy")
    with pytest.MonkeyPatch.context() as patch, pytest.warns(qtnvi.FitWarning, match="q.corrected"):
        patch.setattr(policy, "PLAN", [rule for rule in policy.PLAN if rule.is_general])
        return qtnvi.fit(target, seed=0), target


SHELL_SD = np.sqrt(stats.truncnorm(-1.5 / 3**0.5, np.inf, 1.5, 3**0.5).mean() / 2)


def test_an_unreliable_fit_has_a_right_table_from_its_chains(shells):
    q, _ = shells
    assert not q.report.reliable and q.corrected.ess >= 400
    table = q.summary()
    assert "corrected draws" in str(table) and "not reliable" in table.attrs["note"]
    assert table["mean"].abs().max() < 0.15 * SHELL_SD
    np.testing.assert_allclose(table["sd"], SHELL_SD, rtol=0.15)
    np.testing.assert_allclose(table["mean"], q.corrected.expectation().value, atol=1e-3)
    np.testing.assert_array_equal(q.marginal([4, 2]).corrected.draws, q.corrected.draws[:, [4, 2]])


def test_those_draws_are_saved_and_the_command_line_uses_them(shells, tmp_path, capsys):
    q, path = shells[0], tmp_path / "fit.npz"
    q.save(path)
    assert qtnvi.load(path).summary().equals(q.summary())
    main(["summary", str(path)])
    assert "corrected draws, worth" in capsys.readouterr().out
    main(["sample", str(path), "-n", "5"])
    out, err = capsys.readouterr()
    assert "corrected draws" in err
    assert np.isin(np.loadtxt(out.splitlines()[1:], delimiter=","), q.corrected.draws).all()


def test_pictures_and_arviz_use_them_too(shells):
    pytest.importorskip("matplotlib")
    pytest.importorskip("arviz_base")
    q, target = shells
    assert "corrected draws" in q.plot(kind="forest").get_supxlabel()
    posterior = qtnvi.interop.to_arviz(q, target, 50).posterior
    assert np.isin(posterior["x0"], q.corrected.draws).all() and "corrected draws" in posterior.attrs["note"]


def test_with_no_such_draws_every_table_carries_a_warning(shells):
    with pytest.warns(qtnvi.FitWarning):
        q = qtnvi.fit(shells[1], max_evaluations=500, seed=0)
    assert q.corrected is None
    with pytest.warns(qtnvi.FitWarning, match="NOT RELIABLE"):
        assert "NOT RELIABLE" in str(q.summary())
