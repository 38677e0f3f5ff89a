import os
import shutil
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

import qtnvi
from tests import dense
from tests.density.files import VERSION_1, pack, unpacked


@pytest.fixture
def saved(tmp_path):
    dense.random_density(qtnvi.Staircase(), [2, 2, 2]).save(tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


def rewrite(path, change):
    header, numbers = unpacked(path)
    change(header)
    pack(path, header, numbers)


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
        (lambda header: header.update(version=4), "version 4.*upgrade"),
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


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("tree", lambda header: header.update(version="1"), "has no version"),
        ("tree", lambda header: header["tensors"].extend(header["tensors"] * 1000), "not there"),
        ("tree", lambda header: header["maps"].reverse(), "bounds that do not come first"),
        ("tree", lambda header: header["maps"][1]["scale"].update(header["maps"][0]["lower"]), "affine map has no inv"),
        ("tree", lambda header: header["report"].update(reliable="yes"), "'reliable' of its report"),
        ("tree", lambda header: header.update(wires=[-1] * 4), "a basis or a network that it has not listed"),
        ("own", lambda header: header["bases"][0]["edges"].update(offset=0), "basis 0 is not orthonormal"),
    ],
)
def test_parts_that_make_no_density_are_refused(name, change, message, tmp_path):
    rewrite(path := shutil.copy(VERSION_1 / f"{name}.npz", tmp_path), change)
    with pytest.raises(qtnvi.QtnviError, match=message):
        qtnvi.load(path)


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_file_that_inflates_is_refused_unread_though_it_claims_to_be_small(method, saved):
    with zipfile.ZipFile(saved, "w", method) as archive:
        archive.writestr("header.npy", bytes(20_000_000))
    data = bytearray(saved.read_bytes())
    struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, 50)  # the size, in the central directory
    saved.write_bytes(data)
    tracemalloc.start()
    try:
        with pytest.raises(qtnvi.QtnviError, match="is compressed"):
            qtnvi.load(saved)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


def test_foreign_files_are_refused(saved):
    for write in (
        lambda: np.savez(saved, weights=np.ones(3)),
        lambda: np.savez(saved, header=np.array([{"pickled": 1}]), numbers=np.ones(3)),
        lambda: pack(saved, ["a list"], np.ones(3)),
        lambda: saved.write_text("x0,x1\n1,2\n"),
    ):
        write()
        with pytest.raises(qtnvi.QtnviError, match="not a saved qtnvi fit"):
            qtnvi.load(saved)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_a_pipe_is_neither_waited_for_nor_replaced(saved):
    os.mkfifo(pipe := saved.with_name("pipe"))
    for action in (qtnvi.load, qtnvi.load(saved).save):
        with pytest.raises(qtnvi.QtnviError, match="not a regular file"):
            action(pipe)
    assert pipe.is_fifo()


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
