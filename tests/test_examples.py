"""The examples run as they are, and agree with forward-backward."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(("name", "package"), [("stochastic_volatility", "arch"), ("nile", "statsmodels")])
def test_a_latent_chain_on_real_data(name, package, tmp_path, monkeypatch, capsys):
    pytest.importorskip(package, reason=f'the data ship with {package}: pip install ".[examples]"')
    script = EXAMPLES / f"{name}.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    plt.switch_backend("agg")

    errors = runpy.run_path(str(script), run_name="__main__")["errors"]
    plt.close("all")

    assert errors["mean_error"] < 0.03
    assert errors["log_evidence_error"] < 0.03
    assert "Against forward-backward" in capsys.readouterr().out
    assert plt.imread(tmp_path / f"{name}.png").std() > 0
