import json
import os

import numpy as np
import pytest

import qtnvi
from tests import dense


@pytest.fixture
def saved(tmp_path):
    dense.random_density(qtnvi.Staircase(), [2, 2, 2]).save(tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


def rewrite(path, change):
    with np.load(path, allow_pickle=False) as archive:
        header, numbers = json.loads(archive["header"].tobytes()), archive["numbers"]
    change(header)
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), numbers=numbers)


def test_a_fit_comes_back_whole(tmp_path):
    names = ['<b>"a", $b$', "σ²"]
    target = qtnvi.Target(
        lambda x: -(x[:, 0] ** 2) - x[:, 1] * (1 + x[:, 0] ** 2), dim=2, names=names, bounds={1: (0, None)}
    )
    q = qtnvi.fit(target, standardize="full", steps=2, seed=0)
    q.save(tmp_path / "no extension")
    loaded = qtnvi.load(tmp_path / "no extension")
    assert (loaded.names, loaded.report) == (names, q.report)
    np.testing.assert_array_equal(loaded.sample(9, seed=0), q.sample(9, seed=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(version=2), "version 2.*upgrade"),
        (lambda header: header.update(format="other"), "not a saved qtnvi fit"),
        (lambda header: header["tensors"][0]["data"].update(shape=[10**6, 10**6]), "not there"),
        (lambda header: header["tensors"][2]["data"].update(offset=1), "not an isometry"),
        (lambda header: header["bases"][0].update(size=10**12), "damaged"),
        (lambda header: header.pop("names"), "damaged"),
    ],
)
def test_a_wrong_header_is_refused(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(qtnvi.QtnviError, match=message):
        qtnvi.load(saved)


def test_a_damaged_file_is_refused_or_harmless(saved):
    whole, wanted, rng = saved.read_bytes(), qtnvi.load(saved).mean(), np.random.default_rng(0)
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:length])
        with pytest.raises(qtnvi.QtnviError, match="not a saved qtnvi fit"):
            qtnvi.load(saved)
    for place in rng.integers(len(whole), size=200):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            found = qtnvi.load(saved).mean()
        except qtnvi.QtnviError:
            continue
        np.testing.assert_array_equal(found, wanted)


def test_a_failed_save_leaves_the_earlier_file(saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(qtnvi.QtnviError, match="No space left"):
        dense.random_density(qtnvi.Chain(), [3, 3]).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
