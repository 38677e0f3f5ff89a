import json

import numpy as np
import pytest

import qtnvi
from qtnvi.targets.posteriors import MODELS


@pytest.mark.parametrize("model", MODELS)
def test_log_density_score_and_coordinates_match_stan(model, posterior, stan_values):
    target, stan = posterior(model), np.load(next(stan_values.glob(f"*-{model}.npz")))
    np.testing.assert_allclose(target.log_prob(stan["x"]), stan["log_density"], rtol=1e-11, atol=1e-10)
    np.testing.assert_allclose(target.score(stan["x"]), stan["score"], rtol=1e-9, atol=1e-9)
    assert np.abs(target.reference_draws()[:, None] - stan["x"][:20]).max(-1).min(0).max() < 1e-10


@pytest.fixture
def clone(tmp_path):
    for folder in ("posteriors", "data/data"):
        (tmp_path / "posterior_database" / folder).mkdir(parents=True)
    entry = {"model_name": "eight_schools_noncentered", "data_name": "two"}
    (tmp_path / "posterior_database/posteriors/two-eight_schools_noncentered.json").write_text(json.dumps(entry))
    return tmp_path, tmp_path / "posterior_database/data/data/two.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_data_files_are_read_in_any_unicode_encoding(clone, encoding):
    clone[1].write_text('{"y": [2e0, 0],\r\n"sigma": [1, 1], "unused": []}', encoding=encoding)
    target = qtnvi.targets.posteriordb("eight_schools_noncentered", clone[0])
    assert target.log_prob(np.zeros(4)) == pytest.approx(-2 - np.log(1.04))


@pytest.mark.parametrize(("text", "message"), [(None, "cannot read"), ("{", "not valid JSON"), ("{}", "do not suit")])
def test_a_broken_clone_names_the_file(clone, text, message):
    if text is not None:
        clone[1].write_text(text)
    with pytest.raises(qtnvi.QtnviError, match=message):
        qtnvi.targets.posteriordb("eight_schools_noncentered", clone[0])


def test_an_unnamed_clone_or_unknown_posterior_is_refused(clone, monkeypatch):
    monkeypatch.delenv("POSTERIORDB", raising=False)
    with pytest.raises(qtnvi.QtnviError, match="POSTERIORDB"):
        qtnvi.targets.posteriordb("gp_regr")
    with pytest.raises(qtnvi.QtnviError, match="unknown posterior 'gp_regr'"):
        qtnvi.targets.posteriordb("gp_regr", clone[0])
