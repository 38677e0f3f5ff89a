"""Whatever is done to a file, loading gives a `QtnviError` or a density that works."""

import copy
import io
import zipfile

import numpy as np
import pytest

import qtnvi
from tests.density.files import VERSION_1, VERSION_2, pack, unpacked

FILES = [*sorted(VERSION_1.glob("*.npz")), *sorted(VERSION_2.glob("*.npz"))]
ODD = [None, True, -1, 0, 1, 2, 3, 0.5, 10**12, 10**400, np.nan, np.inf, "", "k0", "k01", "k9", "a0", "batch", "b1*"]
ODD += ["BOUNDARY", "\ud800", [], [0], [[]], ["k0"], {}, {"offset": 0, "shape": [], "complex": True}]


def places(node):
    """Yield every container in a header with each of its keys."""
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def loads_and_works(path):
    try:
        q = qtnvi.load(path)
    except qtnvi.QtnviError:
        return False
    x = q.sample(4, seed=0)
    assert np.isfinite(q.log_prob(x)).all()
    assert np.isfinite(q.score(x)).all()
    assert (repr(q) + repr(q.report) + q.report._repr_html_()).encode()
    if q._coordinates.separable:  # the density is the slope of the CDF
        low, median, high = q.quantile([0.49999, 0.5, 0.50001])[:, 0]
        assert np.exp(q.marginal(0).log_prob(median)) * (high - low) == pytest.approx(2e-5, rel=0.01)
    return True


@pytest.mark.parametrize("seed", range(len(FILES)), ids=[file.stem for file in FILES])
def test_changed_header_fields(seed, tmp_path):
    (original, numbers), rng, outcomes = unpacked(FILES[seed]), np.random.default_rng(seed), set()
    for _ in range(70):
        spots = list(places(header := copy.deepcopy(original)))
        (node, key), (other, other_key) = (spots[n] for n in rng.integers(len(spots), size=2))
        if (action := rng.integers(5)) == 0:
            del node[key]
        elif action == 1 and type(node[key]) is int:
            node[key] += int(rng.choice([-2, -1, 1, 2]))
        else:
            node[key] = copy.deepcopy(other[other_key] if action == 2 else ODD[rng.integers(len(ODD))])
        pack(tmp_path / "fit.npz", header, numbers)
        outcomes.add(loads_and_works(tmp_path / "fit.npz"))
    assert outcomes == {True, False}


@pytest.mark.parametrize("seed", range(len(FILES)), ids=[file.stem for file in FILES])
def test_changed_numbers(seed, tmp_path):
    (header, original), rng = unpacked(FILES[seed]), np.random.default_rng(seed)
    for _ in range(30):
        numbers = original.copy()
        numbers[-1 - int(len(numbers) * rng.random() ** 3)] = rng.choice([np.nan, np.inf, -np.inf, 0.0, -1.0, 2.0])
        pack(tmp_path / "fit.npz", header, numbers)
        loads_and_works(tmp_path / "fit.npz")


@pytest.mark.parametrize("seed", range(len(FILES)), ids=[file.stem for file in FILES])
def test_changed_bytes(seed, tmp_path):
    """Half the changes are inside a member, under a checksum that is then made right."""
    rng, path = np.random.default_rng(seed), tmp_path / "fit.npz"

    def damaged(data):
        start = int(rng.choice([rng.integers(128), rng.integers(len(data)), len(data) - rng.integers(1, 128)]))
        return data[:start] + rng.bytes(rng.integers(3)) + data[start + rng.integers(3) :]

    with zipfile.ZipFile(io.BytesIO(whole := FILES[seed].read_bytes())) as archive:
        header, numbers = archive.read("header.npy"), archive.read("numbers.npy")
    for _ in range(25):
        path.write_bytes(damaged(whole))
        loads_and_works(path)
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("header.npy", damaged(header))
            archive.writestr("numbers.npy", numbers)
        loads_and_works(path)


@pytest.mark.parametrize("name", ["reach", "shift_terms", "shifts", "scale_terms", "log_scales"])
def test_each_changed_number_of_a_triangular_map(name, tmp_path):
    (header, original), rng = unpacked(VERSION_2 / "triangular.npz"), np.random.default_rng(0)
    array = next(step for step in header["maps"] if step["kind"] == "triangular")[name]
    for place in array["offset"] + np.arange(np.prod(array["shape"])):
        numbers = original.copy()
        numbers[place] = value = rng.choice([np.nan, np.inf, -2.0, -1.0, 0.0, 0.5, 1.0, 3.0])
        pack(tmp_path / "fit.npz", header, numbers)
        assert not loads_and_works(tmp_path / "fit.npz") or np.isfinite(value)


@pytest.mark.parametrize("kind", ["controlled", "leading whitening", "leading triangular"])
def test_changed_numbers_and_shapes_of_each_array_of_a_gated_fit(kind, tmp_path):
    (header, original), rng = unpacked(VERSION_2 / "gated.npz"), np.random.default_rng(0)
    step = next(step for step in header["maps"] if step["kind"] == kind)
    for array in (value for name, value in step.items() if name != "kind"):
        shape = array["shape"]
        for place in array["offset"] + rng.permutation(np.prod(shape))[:8]:
            numbers = original.copy()
            numbers[place] = value = rng.choice([np.nan, np.inf, -2.0, -1.0, 0.0, 0.5, 1.0, 3.0])
            pack(tmp_path / "fit.npz", header, numbers)
            assert not loads_and_works(tmp_path / "fit.npz") or np.isfinite(value)
        for array["shape"] in [], [0] * len(shape), [*shape, 1], [10**12, 0]:
            pack(tmp_path / "fit.npz", header, original)
            assert not loads_and_works(tmp_path / "fit.npz")
        array["shape"] = shape
