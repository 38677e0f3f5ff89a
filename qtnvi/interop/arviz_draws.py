"""A fit's draws, as ArviZ reads them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

import qtnvi
from qtnvi.errors import InputError, check_integer, import_extra
from qtnvi.facade.caveats import Caveat
from qtnvi.interop.arviz_groups import Choice, data_groups
from qtnvi.interop.model import ModelTarget
from qtnvi.kinds import whole_columns
from qtnvi.targets.target import Target
from qtnvi.variables import Seed, generator

_SAMPLE_DIMS = ("chain", "draw")


def to_arviz(
    q: "qtnvi.Density",
    target: Target,
    draws: int = 4000,
    seed: Seed = 0,
    *,
    ess: int | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    log_likelihood: Choice = None,
    posterior_predictive: Choice = None,
) -> Any:
    """Return independent draws of `q`, or corrected ones, as an `xarray.DataTree` with one chain.

    The group `posterior` holds a model's named, shaped, constrained parameters, or a plain target's
    variables. `sample_stats` holds `log_q` and, if the target has a log density, `lp`. Both are densities
    of the target's own coordinates, so that `lp - log_q` is a draw's log importance weight. A model also gives
    `observed_data`, `log_likelihood` and `posterior_predictive`, for `az.loo`, `az.compare` and `az.plot_ppc`.

    If `q` is not reliable, the draws are resampled from `q.corrected`, or else come with a `FitWarning`. The attribute
    `note` of `posterior` says which.

    Args:
        q: The whole fit, and not a marginal or a conditional of it.
        target: What it was fitted to.
        draws: The number of draws.
        seed: An integer or a NumPy generator.
        ess: Correct the draws towards the target, by `q.importance(target, ess=ess)` and resampling. Related draws
            lie side by side, as in a chain. The attributes of `posterior` then give the `ess` of these draws, the
            `log_evidence` and its error, and `reliable` says whether the correction finished and lacks no known mass.
        max_evaluations: The correction's budget, as for `q.importance`.
        max_seconds: The same in time.
        log_likelihood: By default that of each observed variable, or Stan's generated quantity `log_lik`; a group
            that is huge, or that the library fails to make, is left out with a warning. True insists, and False
            leaves it out. A name, a list of names or a dict such as {"y": "log_lik"} picks quantities of the model.
        posterior_predictive: Likewise. In Stan the default for the data `y` is a generated quantity such as `y_rep`.
    """
    import_extra("arviz_base", "arviz")
    if not isinstance(q, qtnvi.Density) or not isinstance(target, Target):
        raise InputError(f"to_arviz takes a Density and then the Target that it fits, not {q!r} and {target!r}")
    if q.names != target.names:
        raise InputError(
            f"the density is on {q._variables} and the target on {target._variables}; "
            "pass the whole fit, with the target that it was fitted to"
        )
    q._variables.require_kinds_of(target._variables)
    count, rng = check_integer("draws", draws, 1), generator(seed)
    attributes: dict[str, float | str] = {"reliable": int(q.report.reliable)}
    weighted, caveat = None if q.report.reliable else q.corrected, Caveat.of(q.report, q._sample)
    if not (ess is None and max_evaluations is None and max_seconds is None):
        caveat = Caveat()
        weighted = q.importance(target, seed=rng, ess=ess, max_evaluations=max_evaluations, max_seconds=max_seconds)
    if weighted is None:
        x = q.sample(count, rng)
    else:
        rows, worth = weighted._resample_rows(count, rng)
        x, attributes = weighted.draws[np.sort(rows)], {"reliable": int(weighted._complete), "ess": worth}
        attributes |= {"log_evidence": weighted.log_evidence, "log_evidence_error": weighted.log_evidence_error}
    attributes |= {"note": caveat.note} if caveat.note else {}
    caveat.warn(stacklevel=2)
    values, dims, coords = dict(zip(q.names, x.T, strict=True)), {}, {}
    values |= {q.names[d]: x[:, d].astype(int) for d in whole_columns(q._variables.kinds)}
    if isinstance(target, ModelTarget):
        values, dims, coords = target.constrain(x), dict(target._parameters.dims), dict(target._parameters.coords)
    statistics = {"log_q": q.log_prob(x)}
    if target._log_prob is not None:
        statistics = {"lp": target.log_prob(x), **statistics}

    choices = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
    posterior = _dataset(values, dims, coords, attrs=attributes)
    datasets = {"posterior": posterior, "sample_stats": _dataset(statistics, {}, {})}
    for group, arrays in data_groups(target, x, values, choices, rng).items():
        try:
            datasets[group] = _dataset(arrays, dims, coords, drawn=group != "observed_data")
        except ValueError:  # the dims do not suit these arrays, as when the data have the name of an axis
            datasets[group] = _dataset(arrays, {}, {}, drawn=group != "observed_data")
    return import_extra("xarray", "arviz").DataTree.from_dict(datasets)


def _dataset(
    values: Mapping[str, np.ndarray],
    dims: Mapping[str, Any],
    coords: Mapping[str, Any],
    drawn: bool = True,
    attrs: Mapping[str, float | str] | None = None,
) -> Any:
    """Return labelled arrays. Those that are `drawn` have the draws along their first axis."""
    sample_dims, axes = _SAMPLE_DIMS if drawn else (), {}
    for name, value in values.items():
        given = [*dims.get(name, ()), *[None] * value.ndim][: value.ndim - 1 if drawn else value.ndim]
        axes[_label(name)] = [_label(axis or f"{name}_dim_{k}") for k, axis in enumerate(given)]
    used = {axis for listed in axes.values() for axis in listed}
    clashes = axes.keys() & {*_SAMPLE_DIMS, *used}
    if clashes:
        raise InputError(f"ArviZ would take the variable {min(clashes)!r} for the axis of that name; rename it")
    given_labels = {_label(axis): labels for axis, labels in coords.items() if _label(axis) in used}
    dataset = import_extra("arviz_base", "arviz").dict_to_dataset(
        {_label(name): value[None] if drawn else value for name, value in values.items()},
        dims=axes,
        coords={axis: _labels(labels) for axis, labels in given_labels.items()},
        attrs=attrs,
        sample_dims=list(sample_dims),
        inference_library=qtnvi,
    )
    return dataset.assign_coords(_levels(given_labels, taken={*_SAMPLE_DIMS, *axes, *used}))


def _label(name: str) -> str:
    """A DataTree reads a slash as a path, and Pyro's scopes put slashes in names."""
    return name.replace("/", "::")


def _labels(labels: Any) -> Any:
    """Return an axis's labels, with each tuple joined. ArviZ 1 cannot summarise a MultiIndex, nor netCDF hold one."""
    if any(isinstance(label, tuple) for label in labels):
        return [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]
    return list(labels) if isinstance(labels, tuple) else labels  # xarray reads a tuple as (dims, data)


def _levels(coords: Mapping[str, Any], taken: Collection[str]) -> dict[str, tuple[str, list[Any]]]:
    """Return a coordinate for each level of each MultiIndex, under a name not `taken`. PyMC keeps only its tuples."""
    levels: dict[str, tuple[str, list[Any]]] = {}
    for axis, labels in coords.items():
        if not all(isinstance(label, tuple) for label in labels) or len(set(map(len, labels))) != 1:
            continue
        columns = list(zip(*labels, strict=True))
        names = labels.names if hasattr(labels, "levels") else [None] * len(columns)
        for level, (given, column) in enumerate(zip(names, columns, strict=True)):
            name = f"{axis}_level_{level}" if given is None else _label(str(given))
            while name in taken or name in levels:
                name += "_"
            levels[name] = axis, _labels(column)
    return levels
