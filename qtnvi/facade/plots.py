"""What `Density.plot` shows: which variables or parameters, and which reference draws."""

import contextlib
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qtnvi.errors import InputError, check_choice
from qtnvi.facade.parameters import Drawn
from qtnvi.plotting.corner import Marginals, corner_plot
from qtnvi.plotting.forest import forest_plot
from qtnvi.plotting.smoothed import Smoothed
from qtnvi.queries.kinds import quantiles_of_draws
from qtnvi.variables import Key, Variables, has_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Counts(NamedTuple):
    usual: int
    most: int


_KINDS = {"corner": _Counts(5, 20), "forest": _Counts(60, 400)}


def marginals_plot(
    q: Marginals,
    variables: Variables,
    drawn: Drawn | None,
    keys: Key | Iterable[Key] | None,
    reference: Any,
    kind: str,
    caveat: str,
) -> "Figure":
    """Plot a density's variables, or else a model's parameters, if those are `drawn`."""
    usual, most = _KINDS[check_choice("kind of plot", kind, _KINDS)]
    every = variables if drawn is None else drawn.variables
    if keys is None:
        chosen, note = _first(usual, len(every), None if drawn is None else drawn.draws)
    else:
        chosen, note = every.indices(every.spell_out(keys)), ""
    note = "\n".join(filter(None, (note, caveat)))
    if not 1 <= len(chosen) <= most:
        hint = '; kind="forest" shows more' if kind == "corner" and chosen else ""
        raise InputError(f"a {kind} plot takes 1 to {most} variables, found {len(chosen)}{hint}")
    others = None if reference is None else _reference(every, reference, chosen)
    names, kinds = [every.names[d] for d in chosen], [every.kind(d) for d in chosen]
    forest = (
        None if others is None else partial(quantiles_of_draws, others, kinds),
        0 if others is None else len(others),
        note,
        kinds,
    )
    if drawn is None:
        if kind == "corner":
            return corner_plot(q, chosen, others, note, kinds)
        return forest_plot(names, lambda levels: q.quantile(levels)[:, chosen], *forest)
    draws = drawn.draws[:, chosen]
    for name, column in zip(names, draws.T, strict=True):
        if not np.isfinite(column).all():
            raise InputError(f"the model gives NaN or inf for {name!r}; choose others with variables=[...]")
        if kind == "corner" and not np.ptp(column):
            raise InputError(f'{name!r} is constant, so it has no density; choose others, or kind="forest"')
    if kind == "corner":
        return corner_plot(Smoothed(names, draws, kinds), range(len(names)), others, note, kinds)
    return forest_plot(names, partial(quantiles_of_draws, draws, kinds), *forest)


def _first(usual: int, count: int, draws: np.ndarray | None) -> tuple[list[int], str]:
    """Return the variables to show unasked, and a note of the rest. A Cholesky factor, say, has constant entries."""
    able = np.arange(count)
    if draws is not None:
        able = able[np.isfinite(draws).all(0) & (draws != draws[0]).any(0)]
    notes = []
    if len(able) > usual:
        notes.append(f"The first {usual} of {len(able)} variables. Choose others with variables=[...].")
    if len(able) < count:
        notes.append(f"Left out as constant or not finite: {count - len(able)}.")
    return able[:usual].tolist(), "\n".join(notes)


def _reference(every: Variables, reference: Any, chosen: list[int]) -> np.ndarray:
    """Return the columns of the chosen variables."""
    own = Variables(tuple(every.names[d] for d in chosen))
    shape: tuple[int, ...] = ()
    with contextlib.suppress(ValueError, TypeError, RuntimeError):  # `apply` says what is wrong
        shape = np.shape(reference)
    try:
        if not has_names(reference) and (len(own) == len(every) or (len(shape) > 1 and shape[-1] != len(own))):
            draws = every.apply(lambda x: x.detach()[:, chosen], reference, len(chosen))
        else:
            draws = own.apply(lambda x: x.detach(), reference, len(chosen))
    except InputError as error:
        wanted = f"an array or a data frame, with a column for each of {own} or for each of {every}"
        raise InputError(f"reference must be {wanted}; {error}") from error
    draws = np.asarray(draws).reshape(-1, len(chosen))
    if not (len(draws) and np.isfinite(draws).all()):
        raise InputError("reference must hold one draw at least, and only finite numbers")
    return draws
