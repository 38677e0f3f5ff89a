"""Files of format version 1 open for good. Those in v1/, and their answers, are never to be written again."""

import json

import numpy as np
import pytest

import qtnvi
from tests.density.files import VERSION_1
from tests.density.reader import log_prob, read

ANSWERS = json.loads((VERSION_1 / "answers.json").read_text(encoding="utf-8"))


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
    for x, wanted in zip(np.array(ANSWERS[name]["points"]), ANSWERS[name]["log_prob"], strict=True):
        assert log_prob(saved, x) == pytest.approx(wanted, abs=1e-6)


def test_the_files_cover_every_kind_of_basis_and_map():
    headers = [read(VERSION_1 / f"{name}.npz") for name in ANSWERS]
    kinds = {entry["kind"] for header in headers for entry in header["bases"] + header["maps"]}
    assert kinds == {"hermite", "narrowed", "piecewise", "bounds", "affine", "stretch", "whitening"}
