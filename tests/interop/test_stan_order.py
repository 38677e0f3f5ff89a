"""Stan's names are on the right coordinates, in a model and in a saved fit.

nestings_as_listed.npz has them as Stan lists them. It is never to be written again: the release at commit bb1ff31 wrote
it, by `qtnvi fit nestings.stan --data data.json -o nestings_as_listed.npz` with the data ALL_TYPES.
"""

import csv
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

import qtnvi
from qtnvi import interop
from qtnvi.cli import main
from qtnvi.interop.stan_order import coordinate_names
from tests.density.files import pack, unpacked
from tests.interop import checks
from tests.interop.stan_engines import ADAPTERS, ALL_TYPES, NESTINGS
from tests.interop.zoo.case import spell

AS_LISTED = Path(__file__).with_name("nestings_as_listed.npz")
CONSTRAINED = ("boxed", "shifted", "share", "cuts", "S", "ct:2:1")


def exact(names):
    """Return the mean and sd that nestings.stan gives each name. Its Jacobians move a mean by under 0.01 sd."""
    moments = []
    for name in names:
        variable, _, index = name.partition("[")
        if variable in CONSTRAINED:
            moments.append((int(re.sub(r"\D", "", index)) / 100, 0.001))
        else:
            moments.append((-spell(name) if variable.endswith(".imag") else spell(name), 1))
    return np.transpose(moments)


def assert_spelled(names, values, within=0.01):
    mean, sd = exact(names)
    assert [name for name, gap in zip(names, np.abs(values - mean) / sd, strict=True) if not gap < within] == []


@pytest.fixture(params=ADAPTERS)
def nestings(request):
    checks.needs("httpstan", "stan")
    return lambda **changes: ADAPTERS[request.param](NESTINGS, ALL_TYPES | changes)


@pytest.fixture(scope="module")
def repaired():
    with pytest.warns(UserWarning, match=r"names on the wrong variables: its a\[2,1\] is a\[1,2\]"):
        return qtnvi.load(AS_LISTED)


def test_the_mode_of_every_type_spells_its_name(nestings):
    target = nestings()
    mean, sd = exact(target.names)
    assert {name.partition("[")[0] for name in target.names} >= set(CONSTRAINED)
    assert_spelled(target.names, mean + sd**2 * target.score(mean[None])[0])  # a step of Newton's method


def test_constrained_values_have_their_own_indices(nestings):
    target = nestings()
    values = {name: array[0] for name, array in target.constrain(exact(target.names)[0][None]).items()}
    free = np.array([[0.11, 0.12], [0.21, 0.22]])
    np.testing.assert_allclose(values["boxed"], 1 / (1 + np.exp(-free)))
    np.testing.assert_allclose(values["shifted"], np.exp(free))
    np.testing.assert_allclose(np.log(values["share"][:, 1] / values["share"][:, 2]), free[:, 1])
    np.testing.assert_allclose(np.log(values["ct:2:1"][..., 1] / values["ct:2:1"][..., 2]), 10 * free + 0.02)
    np.testing.assert_allclose(np.linalg.cholesky(values["S"])[:, 1, 0], free[:, 1])
    np.testing.assert_array_equal(values["av.imag"], [[-111, -112], [-121, -122]])


def test_a_rejection_keeps_the_blocks_before_it(nestings):
    target = nestings(C=0, lowest=0, highest=0)
    x = np.ones((3, target.dim))
    x[:, [target.names.index("a[1,1]"), target.names.index("a[1,2]")]] = [[1, -1], [1, 1], [-1, -1]]
    with pytest.warns(UserWarning, match="NaN for twice, checked in 2 of 3 draws.*is below 0"):
        values = target.constrain(x)
    np.testing.assert_array_equal(values["a"][:, 0, :2], [[1, -1], [1, 1], [-1, -1]])
    np.testing.assert_array_equal(values["twice"][:, 0, :2], [[2, -2], [2, 2], [np.nan, np.nan]])
    np.testing.assert_array_equal(values["checked"], [-1, np.nan, np.nan])


def test_a_new_fit_is_right_and_is_loaded_as_it_is(tmp_path, capsys):
    checks.needs("httpstan", "stan")
    (tmp_path / "data.json").write_text('{"C": 0, "lowest": -1000, "highest": 1000}')
    fit = tmp_path / "fit.npz"
    assert main(["fit", str(AS_LISTED.with_name("nestings.stan")), f"--data={tmp_path}/data.json", f"-o{fit}"]) == 0
    assert re.search(r"^a\[2,1\] +121 ", capsys.readouterr().out, re.MULTILINE)
    assert unpacked(fit)[0]["stan"]["ordered"] is True
    with warnings.catch_warnings(action="error"):
        q = qtnvi.load(fit)
    assert q.mean() == pytest.approx([spell(name) for name in q.names], abs=0.01)


def test_an_old_fit_is_put_right(repaired, tmp_path):
    header, _ = unpacked(AS_LISTED)
    assert header["version"] == 1 and header["names"][:2] == ["a[1,1]", "a[2,1]"]
    assert sorted(repaired.names) == sorted(header["names"])
    assert_spelled(repaired.names, repaired.mean())
    assert repaired.marginal("a[2,1]").mean() == pytest.approx([121], abs=0.01)
    assert repaired.report.reliable and repaired.report.kl == header["report"]["kl"]
    repaired.save(tmp_path / "again.npz")
    with warnings.catch_warnings(action="error"):
        assert qtnvi.load(tmp_path / "again.npz").names == repaired.names


def test_putting_it_right_needs_no_stan(repaired, monkeypatch):
    monkeypatch.setitem(sys.modules, "httpstan", None)
    monkeypatch.delattr(subprocess, "Popen")
    with pytest.warns(UserWarning, match="in the wrong order.*right as loaded.*Redo any result") as caught:
        assert qtnvi.load(AS_LISTED).names == repaired.names
    assert [warning.filename for warning in caught] == [__file__]


def test_an_old_fit_suits_its_model_again(repaired, nestings):
    checks.needs("arviz_base", "arviz")
    posterior = interop.to_arviz(repaired, nestings(), draws=400)["posterior"]
    np.testing.assert_allclose(posterior["a"].mean(("chain", "draw")), [[111, 112, 113], [121, 122, 123]], atol=0.2)


@pytest.mark.filterwarnings("always:.*wrong variables")
def test_the_summary_and_the_csv_of_an_old_fit(capsys):
    assert main(["summary", str(AS_LISTED), "--unconstrained"]) == 0
    out, err = capsys.readouterr()
    assert re.search(r"^a\[2,1\] +121 ", out, re.MULTILINE) and "wrong variables" in err
    assert main(["sample", str(AS_LISTED), "-n", "1", "--seed", "0", "--unconstrained"]) == 0
    names, row = csv.reader(capsys.readouterr().out.splitlines())
    assert_spelled(names, np.array(row, float), within=5)


@pytest.mark.filterwarnings("ignore:.*wrong variables")
def test_the_constrained_csv_of_an_old_fit(capsys):
    checks.needs("httpstan", "stan")
    assert main(["sample", str(AS_LISTED), "-n", "400", "--seed", "0"]) == 0
    names, *rows = csv.reader(capsys.readouterr().out.splitlines())
    means = dict(zip(names, np.array(rows, float).mean(0), strict=True))
    plain = [name for name in names if name.partition("[")[0] not in (*CONSTRAINED, "twice", "checked")]
    assert len(plain) == 117
    assert_spelled(plain, np.array([means[name] for name in plain]), within=0.25)


def rewritten(folder, code, names=None, **report):
    header, numbers = unpacked(AS_LISTED)
    header["stan"]["code"], header["names"] = code, names or header["names"]
    header["report"] |= report
    pack(folder / "fit.npz", header, numbers)
    return folder / "fit.npz"


def test_names_in_an_old_report_are_put_right_too(tmp_path):
    with pytest.warns(UserWarning, match="wrong variables"):
        q = qtnvi.load(rewritten(tmp_path, NESTINGS, topology="the hubs 'a[2,1]', 'a[1,2]', 'b[2,1]'"))
    assert q.report.topology == "the hubs 'a[1,2]', 'a[1,3]', 'b[2,1]'"


def test_an_old_fit_without_the_fault_opens_in_silence(repaired, tmp_path):
    rest = repaired.dim - 4
    code = f'functions {{ void f() {{ print("parameters {{"); }} }} parameters {{ matrix[2, 2] m; vector[{rest}] v; }}'
    names = ["m[1,1]", "m[2,1]", "m[1,2]", "m[2,2]", *(f"v[{n + 1}]" for n in range(rest))]
    with warnings.catch_warnings(action="error"):
        assert qtnvi.load(rewritten(tmp_path, code, names)).names == names


@pytest.mark.parametrize(
    "code", ["", "parameters { real other; }", NESTINGS[:1200], "parameters {" + "tuple(" * 5000], ids=range(4)
)
def test_an_old_fit_that_cannot_be_put_right_says_so(code, tmp_path):
    with pytest.warns(UserWarning, match="cannot be put right.*fit it again"):
        assert qtnvi.load(rewritten(tmp_path, code)).names == unpacked(AS_LISTED)[0]["names"]


@pytest.mark.parametrize(("content", "cause"), [("names", "lists of strings"), ("bytes", "not a zip file")])
def test_an_old_fit_that_is_damaged_names_the_cause_and_the_remedy(content, cause, tmp_path):
    file = rewritten(tmp_path, NESTINGS, names=[1])
    if content == "bytes":
        file.write_bytes(AS_LISTED.read_bytes()[:1000])
    with pytest.raises(qtnvi.QtnviError, match=f"damaged.*{cause}.*; copy it again .* or fit again"):
        qtnvi.load(file)


def listed(*shape):
    return [f"p.{i + 1}.{j + 1}" for j, i in np.ndindex(shape[::-1])]


def simplex(free, axis):
    return softmax(np.insert(free, free.shape[axis], 0, axis), axis)


def rejecting_most(x):
    return x.reshape(2, 2).T if x[0] > 1.5 else np.full((2, 2), np.nan)


BY_ROWS, BY_COLUMNS = ["p[1,1]", "p[1,2]", "p[2,1]", "p[2,2]"], ["p[1,1]", "p[2,1]", "p[1,2]", "p[2,2]"]
TRANSFORMS = {
    "array of unit_vector": (lambda x: x.reshape(2, 2) / np.hypot(x[::2], x[1::2])[:, None], BY_ROWS),
    "row_stochastic_matrix": (lambda x: simplex(x.reshape(2, 2).T, 1), BY_COLUMNS),
    "column_stochastic_matrix": (lambda x: simplex(x.reshape(2, 2).T, 0), BY_COLUMNS),
    "matrix with a huge bound": (lambda x: 1e20 + np.exp(x.reshape(2, 2).T), BY_COLUMNS),
    "matrix with bounds that cross": (rejecting_most, BY_COLUMNS),
}


@pytest.mark.parametrize(("transform", "expected"), TRANSFORMS.values(), ids=TRANSFORMS)
def test_the_probe_on_transforms_like_those_of_further_types(transform, expected):
    def constrain(points):
        return np.array([transform(x).ravel("F") for x in points])

    assert coordinate_names(listed(2, 2), listed(*transform(np.ones(4)).shape), constrain) == expected


def test_a_model_that_cannot_be_probed_is_refused():
    with pytest.raises(qtnvi.QtnviError, match=r"entries of p cannot be named.*lower bound"):
        coordinate_names(listed(2, 2), listed(2, 2), lambda x: np.full_like(x, np.nan))
