"""Putting the data, the style and the scripts into one file."""

import base64
import hashlib
import html
import json
import math
from importlib import resources
from string import Template

from qtnvi.density.archive import FilePath, replacing
from qtnvi.density.report import Report
from qtnvi.density.storage import Parts
from qtnvi.display import printable
from qtnvi.errors import known_options
from qtnvi.plotting.changes import Changes
from qtnvi.plotting.explorer.answers import answers_of, bounds_of
from qtnvi.plotting.explorer.diagram import diagram_of
from qtnvi.plotting.explorer.packing import Json, pack_variables
from qtnvi.plotting.explorer.parameters import Parameters, parameters_of
from qtnvi.plotting.explorer.structure import structure_of
from qtnvi.resources import single_threaded_blas

_STATIC = resources.files(__package__) / "static"
_FIRST_CALLER = "main.js"
"""The other scripts only declare things, so their order does not matter."""
_CELL_HEIGHT = 680
"""In pixels."""


class Page:
    """An interactive page about a density. It shows as the value of a notebook's cell, or with `display`."""

    def __init__(self, parts: Parts, parameters: Parameters | None = None) -> None:
        """With `parameters`, the page asks about those, and the network is not linked to them."""
        state, coordinates, variables, report = parts
        changes = Changes.of_density(state, coordinates, variables.names)
        linked = variables.names if parameters is None else ()
        with single_threaded_blas():
            data = {
                **(_variables(parts) if parameters is None else parameters_of(parameters)),
                **structure_of(state.circuit, changes, linked),
                "separable": coordinates.separable,
                "diagram": diagram_of(state.circuit, changes, linked),
                "given": printable(getattr(report, "_given", "")),
                "fit": _fit(report),
            }
        self._html = _document(data)

    @known_options
    def save(self, path: FilePath) -> None:
        """Write the page, atomically, as one HTML file that needs no network.

        Args:
            path: The file, which is replaced if it exists.
        """
        with replacing(path) as file:
            file.write(self._html.encode())

    def __repr__(self) -> str:
        return f"<An interactive page of {len(self._html) / 1e6:.1f} MB: show it in a notebook, or save(path)>"

    def _repr_html_(self) -> str:
        """The sandbox keeps the page from the notebook, and the notebook's styles and keys from the page."""
        frame = f"width: 100%; height: {_CELL_HEIGHT}px; border: 1px solid #8884; border-radius: 8px"
        return (
            f'<iframe title="qtnvi explorer" sandbox="allow-scripts" style="{frame}; box-sizing: border-box" '
            f'srcdoc="{html.escape(self._html)}"></iframe>'
        )


def _variables(parts: Parts) -> Json:
    state, coordinates, variables, _ = parts
    kinds = [variables.kind(d) for d in range(state.dim)]
    return {
        **pack_variables(variables.names, bounds_of(state, coordinates), kinds),
        "omitted": "",
        "source": answers_of(state, coordinates, kinds),
    }


def _fit(report: Report) -> Json:
    stages = [
        {
            "name": printable(stage.name),
            "note": printable(stage.note),
            "seconds": _finite(stage.seconds) or 0.0,
            "kl": _finite(stage.kl),
            "fisher": _finite(stage.fisher),
            "losses": [_finite(float(f"{loss:.6g}")) for loss in stage.losses],
        }
        for stage in report.stages
    ]
    return {
        "reliable": bool(report.reliable),
        "problems": [printable(problem) for problem in report.problems],
        "facts": [(label, printable(text)) for label, text in report._rows() if label != "reliable"],
        "stages": stages,
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _document(data: Json) -> str:
    """The policy lets only this script and this style run, and lets nothing be fetched or parsed as markup."""
    files = sorted((file.name for file in _STATIC.iterdir()), key=lambda name: (name == _FIRST_CALLER, name))
    script, style = ("\n".join(_read(name) for name in files if name.endswith(end)) for end in (".js", ".css"))
    policy = (
        f"default-src 'none'; script-src '{_digest(script)}'; style-src '{_digest(style)}'; img-src data:; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")  # no name ends the element
    return Template(_read("page.html")).substitute(policy=policy, style=style, data=text, script=script)


def _read(name: str) -> str:
    return (_STATIC / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
