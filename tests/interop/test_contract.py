"""Every adapter, on every route, gives its library's own density under the right names. See `zoo/case.py`."""

import importlib
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

from tests.interop import checks
from tests.interop.zoo.case import spell


def cases(wanted):
    found = []
    for file in sorted(Path(__file__).parent.glob("zoo/*_models.py")):
        library = file.stem.removesuffix("_models")
        try:
            zoo = importlib.import_module(f"tests.interop.zoo.{file.stem}")
        except pytest.skip.Exception as missing:
            found.append(pytest.param(None, id=library, marks=pytest.mark.skip(reason=str(missing))))
        else:
            found += [pytest.param(case, id=f"{library}-{case.name}") for case in zoo.CASES if wanted(case)]
    return found


def normal_means(target):
    """The score of a normal is P (mean - x), so dim + 1 scores give its mean exactly."""
    scores = target.score(np.vstack([np.zeros(target.dim), np.eye(target.dim)]))
    return dict(zip(target.names, np.linalg.solve(scores[0] - scores[1:], scores[0]), strict=True))


@pytest.fixture(scope="module")
def built():
    """Build each case's target once, and hold it to its route."""
    targets = {}

    def build(case):
        if id(case) not in targets:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                target = case.build()
            slow = [str(each.message) for each in caught if "point by point" in str(each.message)]
            assert len(slow) == int(case.looped), slow
            targets[id(case)] = target
        return targets[id(case)]

    return build


@pytest.mark.filterwarnings("error:.*point by point")
@pytest.mark.parametrize("case", cases(lambda case: True))
def test_the_density_is_the_librarys_own(case, built):
    target = built(case)
    inside = np.array(case.inside, dtype=float) if len(case.inside) else checks.points(target)
    outside = np.array(case.outside, dtype=float).reshape(-1, target.dim)
    own = case.own(target)
    log_p, score = map(np.array, zip(*map(own, inside), strict=True))
    assert np.isfinite(log_p).all() and np.isfinite(score).all()
    assert [own(point)[0] for point in outside] == [-np.inf] * len(outside)

    # One batch holds both kinds, since a point outside must not spoil its neighbours.
    x = np.concatenate([outside, inside])
    expected = np.concatenate([np.full(len(outside), -np.inf), log_p])
    found = target.log_prob(x)
    if case.up_to_a_constant:
        expected += found[-1] - expected[-1]
    close = {"rtol": 1e-11, "atol": 1e-10}
    np.testing.assert_allclose(found, expected, **close)
    np.testing.assert_allclose(target.score(x)[len(outside) :], score, **close)

    # A lone point may take another path than a batch.
    np.testing.assert_allclose([target.log_prob(point[None])[0] for point in x], expected, **close)
    np.testing.assert_allclose(target.score(inside[:1]), score[:1], **close)

    # One pass gives the same as the two calls.
    both = target._both(x)
    np.testing.assert_allclose(both[0], expected, **close, strict=True)
    np.testing.assert_allclose(both[1][len(outside) :], score, **close, strict=True)


@pytest.mark.parametrize("case", cases(lambda case: case.spelled))
def test_one_pass_survives_pickling(case, built):
    target = built(case)
    x = checks.points(target)
    log_p, score = cloudpickle.loads(cloudpickle.dumps(target))._both(x)
    np.testing.assert_allclose(log_p, target.log_prob(x), rtol=1e-12)
    np.testing.assert_allclose(score, target.score(x), rtol=1e-12)


@pytest.mark.parametrize("case", cases(lambda case: case.also))
def test_further_checks(case, built):
    for check in case.also:
        check(built(case))


@pytest.mark.parametrize("case", cases(lambda case: case.means))
def test_a_normal_posterior_has_its_means(case, built):
    assert normal_means(built(case)) == pytest.approx(case.means, abs=1e-12)


@pytest.mark.parametrize("case", cases(lambda case: case.spelled))
def test_each_mean_spells_its_name(case, built):
    target = built(case)
    assert sorted(target.names) == sorted(case.spelled)

    means = normal_means(target)
    assert means == pytest.approx({name: spell(name) for name in target.names}, abs=1e-5)

    if case.parameters is not None:
        values = target.constrain([list(means.values())])
        assert values.keys() == case.parameters.keys()
        for name, value in case.parameters.items():
            np.testing.assert_allclose(values[name][0], np.asarray(value, float), rtol=1e-5, err_msg=name, strict=True)
