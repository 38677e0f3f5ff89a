"""Files of format version 1 open for good. Those in v1/, and their answers, are never to be written again."""

import json

import numpy as np
import pytest
import quimb.tensor as qtn
from scipy.interpolate import barycentric_interpolate

import qtnvi
from tests import dense
from tests.density.files import VERSION_1, unpacked

ANSWERS = json.loads((VERSION_1 / "answers.json").read_text(encoding="utf-8"))


def read(path):
    """Open a file with nothing but docs/file-format.md."""
    header, numbers = unpacked(path)

    def array(item):
        if "offset" not in item:
            return item
        flat = numbers[item["offset"] :][: int(np.prod(item["shape"])) * (1 + item["complex"])]
        return (flat[::2] + 1j * flat[1::2] if item["complex"] else flat).reshape(item["shape"])

    return json.loads(json.dumps(header), object_hook=array)


def on_wires(maps, x):
    for step in maps:
        if step["kind"] == "bounds":
            above, below = (np.log(np.where(np.isinf(gap), 1, gap)) for gap in (x - step["lower"], step["upper"] - x))
            x = np.where(np.isinf(step["lower"]) & np.isinf(step["upper"]), x, above - below)
        elif step["kind"] == "affine":
            x = (x - step["location"]) / step["scale"]
        elif step["kind"] == "stretch":
            x = np.arcsinh(x / step["width"])
        else:
            x = np.linalg.solve(step["factor"], x - step["mean"])
    return x


def functions(bases, place, z):
    if (basis := bases[place])["kind"] == "hermite":
        return dense.hermite(z, basis["size"])
    if basis["kind"] == "narrowed":
        return functions(bases, basis["base"], z) @ basis["combinations"]
    cell, within = divmod(np.interp(z, basis["edges"], [0, len(basis["at_nodes"])]), 1)
    nodes = np.polynomial.legendre.leggauss(10)[0]
    return barycentric_interpolate(nodes, basis["at_nodes"][int(cell)], 2 * within - 1)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_file_gives_the_answers_that_it_gave_when_it_was_written(name):
    q, wanted = qtnvi.load(VERSION_1 / f"{name}.npz"), ANSWERS[name]
    assert (q.names, q.report.reliable, q.report.kl) == (wanted["names"], wanted["reliable"], wanted["kl"])
    for query in ("log_prob", "score"):
        np.testing.assert_allclose(getattr(q, query)(wanted["points"]), wanted[query], rtol=1e-9, atol=1e-10)
    tolerance = 1e-4 if name == "whitened" else 1e-8  # a whitened fit's are by quadrature
    for query, found in {"mean": q.mean(), "covariance": q.covariance(), "quantile": q.quantile([0.1, 0.5])}.items():
        np.testing.assert_allclose(found, wanted[query], rtol=tolerance, atol=1e-10)


@pytest.mark.parametrize("name", ANSWERS)
def test_the_documented_format_is_enough_to_read_a_file(name):
    saved = read(VERSION_1 / f"{name}.npz")
    network = qtn.TensorNetwork([qtn.Tensor(t["data"], t["outputs"] + t["inputs"]) for t in saved["tensors"]])
    for x, wanted in zip(np.array(ANSWERS[name]["points"]), ANSWERS[name]["log_prob"], strict=True):
        psi = dense.amplitudes(network, len(x))
        for place, z in zip(saved["wires"], on_wires(saved["maps"], x), strict=True):
            psi = np.tensordot(functions(saved["bases"], place, z), psi, 1)
        slopes = [
            (on_wires(saved["maps"], x + h) - on_wires(saved["maps"], x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))
        ]
        assert np.log(np.vdot(psi, psi).real) + np.linalg.slogdet(slopes)[1] == pytest.approx(wanted, abs=1e-6)


def test_the_files_cover_every_kind_of_basis_and_map():
    headers = [read(VERSION_1 / f"{name}.npz") for name in ANSWERS]
    kinds = {entry["kind"] for header in headers for entry in header["bases"] + header["maps"]}
    assert kinds == {"hermite", "narrowed", "piecewise", "bounds", "affine", "stretch", "whitening"}
