"""The examples run as they are, and agree with forward-backward."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import qtnvi
from qtnvi.bench.forward_backward import LatentChain, forward_backward

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    ("name", "package", "grid"), [("stochastic_volatility", "arch", (-7, 8)), ("nile", "statsmodels", (-200, 2200))]
)
def test_a_latent_chain_on_real_data(name, package, grid, tmp_path, monkeypatch):
    pytest.importorskip(package, reason=f'the data ship with {package}: pip install ".[examples]"')
    script = EXAMPLES / f"{name}.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    plt.switch_backend("agg")

    defined = runpy.run_path(str(script), run_name="__main__")
    plt.close("all")

    q = defined["q"]
    errors = forward_backward(LatentChain(q.dim, defined["first"], defined["step"], defined["observe"]), *grid).errors(
        q
    )
    assert errors["mean_error"] < 0.03
    assert errors["log_evidence_error"] < 0.03
    assert plt.imread(tmp_path / f"{name}.png").std() > 0


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.name)
def test_an_example_uses_only_public_names(script):
    text = script.read_text("utf-8")
    assert set(re.findall(r"(?:from|import) (qtnvi\S*)", text)) == {"qtnvi"}
    assert set(re.findall(r"\bqtnvi\.(\w+)", text)) <= {*qtnvi.__all__, "targets", "interop"}
