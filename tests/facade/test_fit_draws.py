import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qtnvi


def banana(count, seed):
    """A curved pair and a gamma, with the normalised log density and the score."""
    rng = np.random.default_rng(seed)
    a, e, c = *rng.standard_normal((2, count)), rng.gamma(2.0, size=count)
    log_p = stats.norm.logpdf(a) + stats.norm.logpdf(e) + np.log(2) + stats.gamma(2).logpdf(c)
    return np.column_stack([a, a**2 + e / 2, c]), log_p, np.column_stack([4 * a * e - a, -2 * e, 1 / c - 1])


def kl_of(q):
    x, log_p, _ = banana(20_000, 1)
    return (log_p - q.log_prob(x)).mean()


X, LOG_P, SCORE = banana(2000, 0)
BOUNDS = {2: (0, None)}


@pytest.mark.parametrize(("known", "most"), [({}, 0.07), ({"log_prob": LOG_P + 50, "score": SCORE}, 0.02)])
def test_draws_become_a_density_that_can_be_conditioned(known, most):
    q = qtnvi.fit_draws(X, ["a", "b", "c"], BOUNDS, seed=0, **known)
    assert kl_of(q) < most
    assert q.report.reliable and q.report.evaluations == 0 and q.corrected is None
    assert q.report.kl == pytest.approx(kl_of(q), abs=0.05)
    np.testing.assert_allclose(q.condition({"a": 1.0}).mean(), [1, 2], atol=0.2)


@pytest.mark.parametrize(("count", "dim"), [(4000, 20), (40_000, 2)])
def test_a_second_mode_in_the_last_chain_is_no_tail(count, dim):
    x = np.random.default_rng(0).standard_normal((count, dim))
    x[-count // 4 :, 0] += 8
    q = qtnvi.fit_draws(x, seed=0)
    assert q.probability({0: (4, None)}) == pytest.approx(0.25, abs=0.03)
    assert q.sd()[0] == pytest.approx(13**0.5, rel=0.05)


def test_an_ansatz_gives_the_result_its_shape():
    x = np.random.default_rng(0).standard_normal((1000, 3)).cumsum(1)
    q = qtnvi.fit_draws(x, ansatz=qtnvi.Chain(bond=2), seed=0)
    assert q.report.reliable and q.report.topology.startswith("Chain(")
    np.testing.assert_allclose(q.covariance(), np.minimum.outer([1, 2, 3], [1, 2, 3]), atol=0.35)


def test_a_frame_and_chains_give_the_same_fit_as_an_array():
    x = np.random.default_rng(0).standard_normal((400, 2))
    plain, frame = qtnvi.fit_draws(x, seed=0), pd.DataFrame({"u": x[:, 0], "text": "no number", "v": x[:, 1]})
    named = qtnvi.fit_draws(frame, ["u", "v"], seed=0)
    assert named.names == ["u", "v"]
    for other in named, qtnvi.fit_draws({"x": x}, seed=0), qtnvi.fit_draws(x.reshape(4, 100, 2), seed=0):
        np.testing.assert_allclose(other.log_prob(x), plain.log_prob(x))


def test_an_arviz_tree_keeps_its_labels():
    xarray, rng = pytest.importorskip("xarray"), np.random.default_rng(0)
    data = {"mu": (("chain", "draw"), rng.normal(5, 1, (2, 300)))}
    data["theta"] = ("school", "chain", "draw"), rng.normal([[[1]], [[9]]], 1, (2, 2, 300))
    tree = xarray.DataTree.from_dict({"posterior": xarray.Dataset(data, {"school": ["A", "B"]})})
    q = qtnvi.fit_draws(tree, seed=0)
    assert q.names == ["mu", "theta[A]", "theta[B]"]
    np.testing.assert_allclose(q.mean(), [5, 1, 9], atol=0.15)


@pytest.mark.parametrize("shape", ["a funnel", "too few draws", "a banana", "two modes"])
def test_a_fit_of_many_variables_that_is_far_off_says_so(shape):
    x = np.random.default_rng(0).standard_normal((200 if shape == "too few draws" else 2000, 40))
    x[:, 1] = x[:, 0] ** 2 + 0.3 * x[:, 1] if shape == "a banana" else x[:, 1]
    x[::4, 0] += 8 * (shape == "two modes")
    x[:, 1:] *= np.exp(x[:, :1] * (shape == "a funnel"))
    with pytest.warns(qtnvi.FitWarning, match="not reliable"):
        assert not qtnvi.fit_draws(x, seed=0).report.reliable


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (X[:50], {}, "100 draws at least"),
        (X.reshape(2, 2, -1, 3), {}, "must have the shape"),
        ("draws.csv", {}, "real numbers"),
        (X + 0j, {}, "real numbers"),
        (np.vstack([X, [0, np.nan, 1]]), {}, "'x1' is nan in draw 2000"),
        (X, {"bounds": {0: (0, None)}}, "strictly within its bounds"),
        (X.round(), {}, "takes only"),
        (np.column_stack([X, X.sum(1)]), {}, "follows from other variables"),
        (X, {"log_prob": LOG_P[1:]}, r"shape \(2000,\)"),
        (X, {"score": SCORE.T}, r"shape \(2000, 3\)"),
        (X, {"log_prob": np.sum}, "not a function"),
        (X, {"log_prob": np.append(LOG_P[1:], np.inf)}, "not finite at draw 1999"),
        (X, {"ansatz": "chain"}, "must be a topology"),
        (X, {"bound": None}, "bound"),
        (pd.DataFrame(X, columns=list("abc")), {"names": ["a", "z"]}, "some of the draws' own"),
    ],
)
def test_bad_input_is_refused(draws, options, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        qtnvi.fit_draws(draws, **options)
