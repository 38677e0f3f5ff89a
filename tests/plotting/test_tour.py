"""The notebook runs from top to bottom, and is kept with no outputs."""

import json
import os
from pathlib import Path

import pytest

TOUR = Path(__file__).parents[2] / "examples" / "tour.ipynb"


def test_the_notebook_holds_no_outputs():
    assert not any(cell.get("outputs") for cell in json.loads(TOUR.read_text(encoding="utf-8"))["cells"])


def test_the_notebook_runs(tmp_path):
    nbclient, nbformat, *_ = (
        pytest.importorskip(package, reason='pip install ".[notebook]"')
        for package in ("nbclient", "nbformat", "ipykernel", "plotly")
    )
    notebook = nbformat.read(TOUR, as_version=4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    nbclient.NotebookClient(notebook, timeout=300).execute(cwd=tmp_path, env=environment)

    for cell in notebook.cells:
        kinds = [kind for output in cell.get("outputs", ()) for kind in output.get("data", ())]
        assert "FitWarning" not in str(cell.get("outputs"))
        if cell.cell_type == "code" and any(call in cell.source for call in (".draw(", ".plot")):
            assert kinds.count("application/vnd.plotly.v1+json" if "plotly" in cell.source else "image/png") == 1
        if cell.source == "q.explore()":
            assert cell.outputs[0].data["text/html"].startswith("<iframe")
