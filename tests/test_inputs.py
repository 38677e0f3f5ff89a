"""Ordinary input works wherever it can be given, and bad input is named. See also training/test_hostile.py."""

import math

import numpy as np
import pytest
import torch

import qtnvi
from qtnvi import QtnviError, Target
from qtnvi.coordinates import Affine, Bounds
from tests import dense
from tests.density.files import VERSION_1

NAMES = ["a", "b", "c"]
X = np.array([[0.5, -1.0, 2.0], [1.5, 0.25, -0.75]])
PAPER = {"preset": "paper", "steps": 1}


def bowl(x):
    return -((x * torch.arange(1, x.shape[1] + 1)) ** 2).sum(-1) / 2


@pytest.fixture(scope="module")
def q():
    return dense.random_density(qtnvi.Chain(2), [3] * 3, names=NAMES)


@pytest.fixture
def frame():
    """The points X, with the columns out of order, one more column, and labelled rows."""
    table = pytest.importorskip("pandas").DataFrame(X, columns=NAMES, index=["first", "second"])
    return table.assign(other=7.0)[["c", "other", "a", "b"]]


def test_frames_and_series_go_by_name(q, frame):
    target = Target(bowl, dim=3, names=NAMES)
    for query in (q.log_prob, q.score, target.log_prob, target.score):
        np.testing.assert_array_equal(query(frame), query(X))
        np.testing.assert_array_equal(query(frame.astype("Float32").assign(other="text")), query(X))
        np.testing.assert_array_equal(query(frame.iloc[1]), query(X[1]))
    line = q.marginal("b")
    np.testing.assert_array_equal(line.log_prob(frame["b"]), line.log_prob(X[:, 1]))
    assert line.log_prob(frame.iloc[1]) == line.log_prob(X[1, 1])


def test_values_may_be_a_series_a_row_or_arrays(q, frame):
    psi = dense.amplitudes(q.network, 3)
    joint, margin = dense.density(psi, [0, 1, 2], X[:1])[0], dense.density(psi, [0, 2], X[:1, ::2])[0]
    known = frame[["c", "a"]]
    for given in (known.iloc[0], known.iloc[:1], {np.int8(2): np.array([2]), "a": torch.tensor(0.5)}):
        assert np.exp(q.condition(given).log_prob(-1)) == pytest.approx(joint / margin)
        assert q.marginal_network(given).contract() == pytest.approx(margin)
        assert q.conditional_network({"b": -1}, given).contract() == pytest.approx(joint / margin)
    for keys in (known.columns, np.array([2, 0]), torch.tensor([2, 0]), ("c", -3)):
        assert q.marginal(keys).names == ["c", "a"]


def test_a_score_may_come_back_as_a_frame(frame):
    target = Target(score=lambda x: type(frame)(-x, columns=NAMES)[NAMES[::-1]], dim=3, names=NAMES, backend="numpy")
    np.testing.assert_array_equal(target.score(X), -X)


def test_a_frame_or_series_that_does_not_fit_is_named(q, frame):
    for points, message in [
        (frame.drop(columns="b"), "no column for the variable 'b'"),
        (frame.iloc[0].drop("b"), "no entry for the variable 'b'"),
        (frame.rename(columns={"other": "a"}), "more than one column for the variable 'a'"),
    ]:
        with pytest.raises(QtnviError, match=message):
            q.log_prob(points)


def test_importance_weights_match_variables_by_name():
    q = qtnvi.fit(target := Target(bowl, dim=3, names=NAMES), seed=0)
    weighted = q.marginal([2, 0, 1]).importance(target, 500, seed=0)
    assert weighted.log_evidence == pytest.approx(np.log((2 * np.pi) ** 1.5 / 6), abs=0.01)


@pytest.mark.parametrize(
    "given",
    [
        {"log_prob": lambda x: -((x - 2) ** 2) / 2},
        {"log_prob": lambda x: -((x.squeeze() - 2) ** 2) / 2, "backend": "numpy"},
        {"score": lambda x: 2 - x[:, 0]},
    ],
)
def test_a_lone_variable_may_keep_its_axis_or_drop_it(given):
    q = qtnvi.fit(Target(dim=1, **given), seed=0)
    np.testing.assert_allclose(q.log_prob([2, 3]), np.array([0, -0.5]) - np.log(2 * np.pi) / 2, atol=0.01)


def test_draws_never_round_on_to_a_bound():
    maps = Bounds(np.ones(1), np.full(1, 2.0)), Affine(np.zeros(1), np.full(1, 40.0))
    x = dense.random_density(qtnvi.Chain(), [2], maps=maps).sample(100, seed=0)
    assert (x.min(), x.max()) == (np.nextafter(1, 2), np.nextafter(2, 1))


def test_conditioning_a_whitened_fit_where_it_has_no_density():
    with pytest.raises(QtnviError, match=r"'mu'.*density is zero there"):
        qtnvi.load(VERSION_1 / "whitened.npz").condition({"mu": 1e200})


BAD_TARGETS = [
    ({"log_prob": lambda x: bowl(x[:, :1]) - (x[:, 1:] ** 2).sum()}, "sum over the batch"),
    ({"log_prob": lambda x: -(x[:, 0] ** 2) - (x[:, 1:] ** 2).sum(), "backend": "numpy"}, "sum over the batch"),
    ({"score": lambda x: -x.sum(0).expand_as(x)}, "sum over the batch"),
    ({"log_prob": lambda x: -(x**2).sum(0)}, r"must return shape \(\d+,\) here, found \(3,\)"),
    ({"log_prob": lambda x: bowl(x) - (x[:, 1].detach() - x[:, 2]) ** 2}, "score of 'x1' disagrees.*detached"),
    ({"log_prob": lambda x: bowl(x) + 3 * torch.from_numpy(np.sin(x[:, 2].detach().numpy()))}, "'x2' disagrees"),
    ({"log_prob": lambda x: bowl(x) + torch.igamma(1 + x[:, 0] ** 2, torch.ones(1))}, "cannot differentiate.*igamma"),
    ({"log_prob": lambda x: -(x**2).exp().add_(1).sum(-1)}, "cannot differentiate.*inplace"),
    ({"log_prob": lambda x: bowl(x) + math.sin(x[:, 0].detach())}, "not those of math"),
    ({"log_prob": lambda x: bowl(x @ torch.eye(3, dtype=torch.float32))}, r"\.double\(\)"),
    ({"log_prob": bowl, "score": lambda x: -x}, "disagrees"),
    ({"score": lambda x: -x + 0.8 * x[:, [1]] * torch.tensor([1, 0, 0])}, "'x[01]' does not fit.*gradient"),
    ({"log_prob": lambda x: bowl(x) + torch.nan}, "log density is NaN"),
    ({"log_prob": lambda x: bowl(x) + torch.inf}, r"log density is \+inf"),
]


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
@pytest.mark.parametrize(("given", "message"), BAD_TARGETS)
def test_a_bad_target_is_named(given, message, options):
    with pytest.raises(QtnviError, match=message):
        qtnvi.fit(Target(dim=3, **given), seed=0, **options)


@pytest.mark.parametrize("signs", [[1, 1, 1], [-1, 1, -1]])
def test_a_lone_score_of_the_wrong_sign_is_refused(signs):
    with pytest.raises(QtnviError, match=r"improper.*check the sign"):
        qtnvi.fit(Target(score=lambda x: x * torch.tensor(signs), dim=3), seed=0)


def test_the_users_own_exception_says_what_was_passed():
    with pytest.raises(IndexError) as caught:
        Target(lambda x: x[0] + x[1] + x[2], dim=3).log_prob(X)
    assert "float64 (2, 3)" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda q: q.sample(3, sed=0), "did you mean 'seed'"),
        (lambda q: q.quantile(0.5, axis=0), "unknown option 'axis'"),
        (lambda q: qtnvi.load("fit.npz", allow_pickle=True), "unknown option 'allow_pickle'"),
        (lambda q: qtnvi.Chain(bonds=3), "did you mean 'bond'"),
        (lambda q: qtnvi.Hermite(order=3), "unknown option 'order'"),
        (lambda q: q.marginal({"a", "b"}), "has no order"),
        (lambda q: q.condition({"a": np.complex128(1j)}), "'a' must be one number"),
        (lambda q: q.condition({"a": np.nan}), "'a' must be one number"),
        (lambda q: q.condition({0: 1e200}), "'a'.*density is zero there"),
        (lambda q: q.log_prob(np.ma.masked_less(X, -0.9)), "point 0 has NaN for the variable 'b'"),
        (lambda q: Target(bowl, dim=2, names={"a", "b"}), "must be a list"),
        (lambda q: Target(bowl, dim=1, names=["\ud800"]), "not valid Unicode"),
        (lambda q: Target(bowl, dim=1, bounds={0: (1, np.nextafter(1, 2))}), "are empty"),
        (lambda q: Target(bowl, dim=1, bounds={0: (-1e308, 1e308)}), "too far apart"),
        (lambda q: Target.from_factors(bowl, dim=1), "list of pairs"),
    ],
)
def test_a_bad_argument_is_named(q, action, message):
    with pytest.raises(QtnviError, match=message):
        action(q)


def test_names_give_the_dimension():
    assert qtnvi.Target(lambda x: -(x**2).sum(-1), names=["a", "b", "c"]).dim == 3


def test_a_beginners_slip_gets_its_remedy_as_a_note():
    def of_one_point(x):
        a, b, c = x
        return a * b * c

    def unbounded(x):
        return torch.distributions.Normal(0.0, x[:, 0], validate_args=True).log_prob(x[:, 1])

    for log_prob, remedy in ((of_one_point, "x.T"), (unbounded, "bounds=")):
        with pytest.raises(ValueError) as caught:
            qtnvi.Target(log_prob, dim=3).log_prob([[-1.0, 0.0, 0.0]])
        assert remedy in caught.value.__notes__[-1]


def test_a_derived_density_says_whose_report_it_shows():
    q = qtnvi.fit(qtnvi.targets.synthetic("gaussian", 2), seed=0)
    assert "came from" not in repr(q.report)
    assert "the fit that this conditional came from" in repr(q.condition({0: 1.0}).report)
