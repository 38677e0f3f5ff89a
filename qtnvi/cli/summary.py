"""Tables of a fit, for a terminal."""

from collections.abc import Sequence

import numpy as np

import qtnvi
from qtnvi.display import printable, terminal_width
from qtnvi.facade.caveats import Caveat


def print_marginals(q: qtnvi.Density, most: int | None = None) -> None:
    """Print the fit's own variables, or the first `most`."""
    caveat, levels = Caveat.of(q.report, q._sample), [0.05, 0.5, 0.95]
    rows = [q.mean(), q.sd(), q.quantile(levels)] if caveat.draws is None else [q.summary().to_numpy()[:, :5].T]
    opened = set(q.report._unconstrained)
    _print_table(
        [name + " (unconstrained)" * (name in opened) for name in q.names],
        ("mean", "sd", "5%", "50%", "95%"),
        np.vstack(rows).T,
        most,
        caveat.note,
    )


def print_parameters(q: qtnvi.Density, target: qtnvi.Target, most: int | None = None) -> None:
    """Print `q.summary(target)`, or its first `most` rows."""
    frame = q.summary(target)
    _print_table(list(frame.index), list(frame.columns), frame.to_numpy(), most, frame.attrs.get("note", ""))


def _print_table(labels: Sequence[str], heads: Sequence[str], rows: np.ndarray, most: int | None, note: str) -> None:
    names = [printable(name) for name in labels[:most]]
    width = max(8, *map(terminal_width, names))
    print(f"\n{'variable':<{width}}" + "".join(f"{head:>12}" for head in heads))
    forms = [">12.2g" if head.startswith("mcse") else ">12.5g" for head in heads]
    for name, row in zip(names, rows, strict=False):
        print(name + " " * (width - terminal_width(name)) + "".join(map(format, row, forms)))
    if len(labels) > len(names):
        print(f"... and {len(labels) - len(names)} more; qtnvi summary lists them all")
    if note:
        print(note)
