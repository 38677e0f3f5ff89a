"""Files of format version 2 open for good. Those in v2/, and their answers, are never to be written again."""

import json

import numpy as np
import pytest

import qtnvi
from tests.density.files import VERSION_2, pack, unpacked
from tests.density.reader import log_prob, read

FILE = VERSION_2 / "triangular.npz"
ANSWERS = json.loads((VERSION_2 / "answers.json").read_text(encoding="utf-8"))["triangular"]


def normal_with_unknown_scale():
    """The target that the file was fitted to."""

    def log_p(x):
        return -12 * x[:, 2].log() - (10 + 12 * (x[:, 0] - 1) ** 2 + 6 * (x[:, 1] - x[:, 0]) ** 2) / (2 * x[:, 2] ** 2)

    return qtnvi.Target(log_p, dim=3, names=["a", "b", "sigma"], bounds={"sigma": (0, None)})


def test_the_file_gives_the_answers_that_it_gave_when_it_was_written():
    q = qtnvi.load(FILE)
    assert (q.names, q.report.reliable, q.report.kl) == (ANSWERS["names"], ANSWERS["reliable"], ANSWERS["kl"])
    for query in ("log_prob", "score"):
        np.testing.assert_allclose(getattr(q, query)(ANSWERS["points"]), ANSWERS[query], rtol=1e-9, atol=1e-10)
    for query, found in {"mean": q.mean(), "covariance": q.covariance(), "quantile": q.quantile([0.1, 0.5])}.items():
        np.testing.assert_allclose(found, ANSWERS[query], atol=2e-3)  # they are from Sobol points


def test_the_documented_format_is_enough_to_read_the_file():
    saved = read(FILE)
    assert saved["version"] == 2
    assert "triangular" in [step["kind"] for step in saved["maps"]]
    for x, wanted in zip(np.array(ANSWERS["points"]), ANSWERS["log_prob"], strict=True):
        assert log_prob(saved, x) == pytest.approx(wanted, abs=1e-6)


def test_it_is_saved_again_to_the_last_bit(tmp_path):
    q = qtnvi.load(FILE)
    q.save(tmp_path / "fit.npz")
    np.testing.assert_array_equal(qtnvi.load(tmp_path / "fit.npz").sample(5, seed=0), q.sample(5, seed=0))


def test_a_damaged_map_is_named(tmp_path):
    header, numbers = unpacked(FILE)
    step = next(step for step in header["maps"] if step["kind"] == "triangular")
    numbers[step["shifts"]["offset"] + 3] = 1.0  # the first variable's shift now reads that variable
    pack(tmp_path / "fit.npz", header, numbers)
    with pytest.raises(qtnvi.QtnviError, match="damaged qtnvi fit: its triangular map has no inverse"):
        qtnvi.load(tmp_path / "fit.npz")
    step["reach"]["shape"] = [2]
    pack(tmp_path / "fit.npz", header, numbers)
    with pytest.raises(qtnvi.QtnviError, match="its triangular map does not fit 3 variables"):
        qtnvi.load(tmp_path / "fit.npz")


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-4}, {"steps": 2}], ids=str)
def test_a_fit_goes_on_from_the_file(options):
    q = qtnvi.fit(normal_with_unknown_scale(), start=qtnvi.load(FILE), seed=0, **options)
    assert q.report.reliable
    assert "start" in [stage.name for stage in q.report.stages]
    np.testing.assert_allclose(q.mean()[:2], 1.0, atol=0.01)
