import numpy as np
import pytest
import torch

import qtnvi
from qtnvi import QtnviError, Target

X = np.random.default_rng(0).normal(size=(7, 3))


def log_prob(x):
    return -(x[:, 0] ** 4) - (x[:, 1] - x[:, 0]) ** 2 - x[:, 2] ** 2 * (1 + x[:, 1] ** 2)


SCORE = np.column_stack(
    [
        -4 * X[:, 0] ** 3 + 2 * (X[:, 1] - X[:, 0]),
        -2 * (X[:, 1] - X[:, 0]) - 2 * X[:, 2] ** 2 * X[:, 1],
        -2 * X[:, 2] * (1 + X[:, 1] ** 2),
    ]
)
FACTORS = [
    ((0,), lambda a: -(a**4)),
    ((1, 0), lambda b, a: -((b - a) ** 2)),
    ((1, 2), lambda b, c: -(c**2) * (1 + b**2)),
]


@pytest.mark.parametrize("backend", ["torch", "numpy"])
def test_log_density_and_factors_agree_with_the_formula(backend):
    for target in (Target(log_prob, dim=3, backend=backend), Target.from_factors(FACTORS, dim=3, backend=backend)):
        np.testing.assert_allclose(target.log_prob(X), log_prob(X), rtol=1e-12)
        np.testing.assert_allclose(target.score(X), SCORE, rtol=1e-7, atol=1e-8)


def test_callables_get_float64_copies_of_their_own_kind():
    seen = []

    def vandal(x):
        seen.append((type(x), str(x.dtype)))
        x[:] = 0
        return x.sum(-1)

    points = X.copy()
    for backend in ("torch", "numpy"):
        Target(vandal, dim=3, backend=backend).log_prob(points)
        Target(vandal, dim=3, backend=backend).log_prob([[1, 2, 3]])
    assert set(seen) == {(torch.Tensor, "torch.float64"), (np.ndarray, "float64")}
    np.testing.assert_array_equal(points, X)


def test_points_outside_the_bounds_never_reach_the_callable():
    def inside_only(x):
        assert (x[:, 1] > 0).all()
        return -x.sum(-1)

    target = Target(inside_only, dim=2, names=["mu", "sigma"], bounds={"sigma": (0, None)})
    np.testing.assert_array_equal(target.log_prob([[1, 2], [1, -2]]), [-3, -np.inf])
    np.testing.assert_array_equal(target.score([[1, 2], [1, -2]]), [[-1, -1], [np.nan, np.nan]])


def test_the_score_works_with_autograd_switched_off():
    with torch.inference_mode():
        np.testing.assert_allclose(Target(log_prob, dim=3).score(X), SCORE)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Target(dim=2), "needs a log density"),
        (lambda: Target(log_prob), "dim must be an integer"),
        (lambda: Target(3.0, dim=2), "must be a function"),
        (lambda: Target(log_prob, dim=2, names=["a", "a"]), "'a' is repeated"),
        (lambda: Target(log_prob, dim=2, names=["a"]), "need 2 names"),
        (lambda: Target(log_prob, dim=2, bounds={0: (1, 1)}), "are empty"),
        (lambda: Target(log_prob, dim=2, bounds={"y": (0, 1)}), "unknown variable 'y'"),
        (lambda: Target(log_prob, dim=2, backend="jax"), "unknown backend"),
        (lambda: Target(log_prob, dim=2, bound={}), "did you mean 'bounds'"),
        (lambda: Target.from_factors(FACTORS, dim=4), "'x3' is in no factor"),
        (lambda: Target.from_factors(FACTORS, dim=2), "out of range"),
        (lambda: Target(lambda x: x.sum(), dim=3).log_prob(X), "sum over the batch"),
        (lambda: Target(lambda x: x[:, :1], dim=3).log_prob(X), r"shape \(7,\) here, found \(7, 1\)"),
        (lambda: Target(lambda x: None, dim=3).log_prob(X), "found NoneType"),
        (lambda: Target(lambda x: x.detach().sum(-1), dim=3).score(X), "cannot differentiate"),
        (lambda: Target(lambda x: np.sum(x, axis=1), dim=3).score(X), 'backend="numpy"'),
        (lambda: Target(lambda x: np.exp(x)[:, 0], dim=3).score(X), 'backend="numpy"'),
        (lambda: Target(score=lambda x: -x, dim=3).log_prob(X), "only a score"),
        (lambda: Target(log_prob, dim=3).log_prob(X[:, :2]), r"shape \(n, 3\), found \(7, 2\)"),
        (lambda: qtnvi.targets.synthetic("rnig", 3), "did you mean 'ring'"),
        (lambda: qtnvi.targets.synthetic("ring", 1), "at least 2"),
    ],
)
def test_bad_input_names_its_cause(action, message):
    with pytest.raises(QtnviError, match=message):
        action()
