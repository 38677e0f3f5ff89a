"""PyMC models as targets."""

import threading
import tracemalloc
from functools import cached_property, partial
from typing import Any

import numpy as np

from qtnvi.errors import InputError, TargetError, import_extra
from qtnvi.interop.layout import Layout
from qtnvi.interop.model import ModelTarget, Named, Parameters
from qtnvi.interop.pymc_inner_graphs import stable_form, with_batches_inside
from qtnvi.interop.pymc_support import integer_ends, with_level_logs
from qtnvi.interop.rows import Arrays, Rows, in_pieces, point_by_point, rows_within_memory, warn_of_loop
from qtnvi.interop.supports import CIRCLE, ModelTerms, kinds_from_supports
from qtnvi.kinds import Kind, Periodic

_LOCK = threading.RLock()
"""A compiled PyTensor function keeps its intermediate arrays in itself, and so takes one call at a time."""

_MOST_ROWS = 512


def from_pymc(model: Any = None) -> ModelTarget:
    """Return the posterior of a `pymc.Model`, in the coordinates of its value variables, such as `sigma_log__`.

    Each `pymc.Data` is held at its present value.

    Args:
        model: The default is the model of the enclosing `with` block.
    """
    pymc, pytensor = import_extra("pymc", "pymc"), import_extra("pytensor", "pymc")
    model = pymc.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pymc.Model):
        raise InputError(f"from_pymc takes a pymc.Model, or is called inside one's with block; found {model!r}")
    with _LOCK:
        _require_matching_data(model)
        layout = _layout(model)
        point = pytensor.tensor.tensor("point", shape=(layout.dim,), dtype="float64")
        named = [*model.free_RVs, *model.deterministics]
        log_p, *values = _of_point([model.logp(), *model.replace_rvs_by_values(named)], model, layout, point)
        if _is_random([log_p]):
            raise TargetError("the model's log density is random; give it all the data, with no Minibatch or Simulator")
        (log_p,) = _stable(model, [log_p])
        kinds, start, angles = _kinds(model, layout, point)
        density = _Graph(point, [log_p], start)
        try:
            both = _Graph(point, [log_p, _gradient(log_p, point)], start, with_score=True)
        except (NotImplementedError, pytensor.gradient.NullTypeGradError):  # an Op without a gradient
            both = None
        obstacle = (both or density).compile()
        if obstacle is not None:
            warn_of_loop(obstacle, "give each scan a fixed number of steps, and each array a fixed shape", depth=1)
        observations = _Observations(model, layout, point, start)
        terms = _terms(model, layout, point, start) if any(kind is not None for kind in kinds) else None
    names, constrained = [variable.name for variable in named], _Graph(point, values, start)
    dims = {name: tuple(axes) for name, axes in model.named_vars_to_dims.items()}
    coords = {name: labels for name, labels in model.coords.items() if labels is not None}
    target = ModelTarget(
        Parameters(lambda x: dict(zip(names, constrained(x), strict=True)), dims, coords, observations, angles),
        kinds=kinds,
        start=start,
        terms=terms,
        log_prob=density.first,
        both=both,
        dim=layout.dim,
        names=layout.names,
        backend="numpy",
    )
    target._shares_names = False  # PyMC's own end in "__"
    return target


class _Graph:
    """Outputs that depend on one point, compiled for batches. A copy in another process compiles again.

    They are tried at `start`. `with_score` says that they are log p and its gradient.
    """

    def __init__(self, point: Any, outputs: list[Any], start: np.ndarray, with_score: bool = False) -> None:
        self._point, self._outputs, self._start, self._with_score = point, outputs, start, with_score
        self._compiled: tuple[Rows, int, list[tuple[int, ...]]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compiled": None}

    def __call__(self, x: np.ndarray) -> Arrays:
        with _LOCK, np.errstate(all="ignore"):
            if self._compiled is None:
                self.compile()
            assert self._compiled is not None
            function, size, shapes = self._compiled
            return in_pieces(function, np.ascontiguousarray(x), size, shapes)

    def first(self, x: np.ndarray) -> np.ndarray:
        return self(x)[0]

    @np.errstate(all="ignore")
    def compile(self) -> Exception | None:
        """Compile for batches, or else for one point at a time and return what stood in the way."""
        trial, obstacle = np.tile(self._start, (2, 1)), None
        try:
            function = self._vectorize()
            results = function(trial)
            size = rows_within_memory(_peak_bytes(function, trial) / len(trial), _MOST_ROWS)
        except Exception as error:  # whatever PyTensor cannot vectorise; a true fault is raised again by the loop
            obstacle = error
            function, size = point_by_point(_function(self._point, self._outputs)), 1
            results = function(trial)
        self._compiled = function, size, [result.shape[1:] for result in results]
        return obstacle

    def _vectorize(self) -> Rows:
        if _is_random(self._outputs):
            raise NotImplementedError("the points of a batch would share their random numbers")
        pytensor = import_extra("pytensor", "pymc")
        points = pytensor.tensor.tensor("points", shape=(None, *self._point.type.shape), dtype="float64")
        if self._with_score:  # vectorise first: the gradients of slices and joins would be batched by a loop in Python
            batched = pytensor.graph.vectorize_graph(self._outputs[:1], {self._point: points})
            (log_p,) = with_batches_inside(batched, scans_only=True)
            batched = [log_p, _gradient(log_p.sum(), points)]
        else:
            batched = pytensor.graph.vectorize_graph(self._outputs, {self._point: points})
        # A batch spreads NumPy's overhead, while rewriting and compiling its graph can take minutes.
        function = _function(points, with_batches_inside(batched), _in_numpy())
        ranks = [output.ndim for output in self._outputs]

        def call(x: np.ndarray) -> Arrays:  # an output that is constant has no axis for the batch
            results = zip(function(x), ranks, strict=True)
            return [np.broadcast_to(y, (len(x), *y.shape[y.ndim - rank :])) for y, rank in results]

        return call


class _Observations:
    """The observed variables, with the data as they are now. Nothing is compiled until it is asked for."""

    def __init__(self, model: Any, layout: Layout, point: Any, start: np.ndarray) -> None:
        observed, self._point, self._start = model.observed_RVs, point, start
        self._names = [variable.name for variable in observed]
        draws = [_given_the_others(variable, model) for variable in observed]
        terms = model.logp(observed, sum=False) if observed else []
        data = [model.rvs_to_values[variable] for variable in observed]
        self._data, self._terms, self._draws = (_of_point(each, model, layout, point) for each in (data, terms, draws))

    def data(self, x: np.ndarray) -> Named:
        with _LOCK:
            return self._by_name(_function(self._point, self._data, _in_numpy())(x[0]))

    def log_likelihood(self, x: np.ndarray) -> Named:
        with _LOCK:
            return self._by_name(_Graph(self._point, stable_form(self._terms), self._start)(x))

    def predictive(self, x: np.ndarray, rng: np.random.Generator) -> Named:
        with _LOCK:
            return self._by_name(
                point_by_point(_function(self._point, self._draws, _in_numpy(), int(rng.integers(2**63))))(x)
            )

    def _by_name(self, arrays: Arrays) -> Named:
        return dict(zip(self._names, arrays, strict=True))


def _given_the_others(variable: Any, model: Any) -> Any:
    """Return a random variable whose parents, free or observed, are held at their values."""
    others = {other: value for other, value in model.rvs_to_values.items() if other is not variable}
    replace = import_extra("pymc.logprob.utils", "pymc").replace_rvs_by_values
    return replace([variable], rvs_to_values=others, rvs_to_transforms=model.rvs_to_transforms)[0]


def _in_numpy() -> Any:
    return import_extra("pytensor", "pymc").compile.Mode("py", "merge")


def _peak_bytes(function: Rows, x: np.ndarray) -> int:
    """Measure the memory that a call takes. A graph does not know all its shapes, nor what its Ops make within."""
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        function(x)
        return tracemalloc.get_traced_memory()[1] - before
    finally:
        if not was_tracing:
            tracemalloc.stop()


def _gradient(scalar: Any, argument: Any) -> Any:
    return import_extra("pytensor", "pymc").grad(scalar, argument, disconnected_inputs="ignore")


def _function(argument: Any, outputs: list[Any], mode: Any = None, seed: int = 0) -> Any:
    pytensorf = import_extra("pymc.pytensorf", "pymc")
    return pytensorf.compile([argument], outputs, random_seed=seed, mode=mode, on_unused_input="ignore")


def _require_matching_data(model: Any) -> None:
    """After `pymc.set_data` with new predictors, the observations no longer match them."""
    observed = model.observed_RVs
    shapes = [each.shape for variable in observed for each in (variable, model.rvs_to_values[variable])]
    if not (model.data_vars and observed):
        return
    pytensorf, mode = (
        import_extra("pymc.pytensorf", "pymc"),
        import_extra("pytensor", "pymc").compile.Mode("py", "fast_compile"),
    )
    found = pytensorf.compile([], shapes, mode=mode, random_seed=0, on_unused_input="ignore")()
    for variable, modelled, seen in zip(observed, found[::2], found[1::2], strict=True):
        if any(a != b and 1 not in (a, b) for a, b in zip(modelled[::-1], seen[::-1], strict=False)):
            raise TargetError(
                f"the model gives {variable.name!r} the shape {tuple(modelled.tolist())}, and its data have "
                f"{tuple(seen.tolist())}. To predict after pm.set_data, keep the target that was fitted, and call "
                'pm.sample_posterior_predictive(to_arviz(q, target)["posterior"].to_dataset(), predictions=True)'
            )


def _layout(model: Any) -> Layout:
    for variable in model.free_RVs:
        dtype = np.dtype(model.rvs_to_values[variable].dtype)
        if dtype.kind == "f" and dtype != np.float64:
            raise TargetError(f"the variable {variable.name!r} is {dtype}; build the model with floatX set to float64")
    shapes = model.eval_rv_shapes() if model.free_RVs else {}
    return Layout({value.name: tuple(map(int, shapes[value.name])) for value in model.value_vars})


def _kinds(model: Any, layout: Layout, point: Any) -> tuple[list[Kind], np.ndarray, dict[str, Periodic]]:
    """Return each column's kind, a point at which the model runs, and the variables that are angles."""
    circular, values = import_extra("pymc.logprob.transforms", "pymc").CircularTransform, model.rvs_to_values
    angles = [each for each in model.free_RVs if isinstance(model.rvs_to_transforms[each], circular)]
    integers = {values[each].name: each for each in model.free_RVs if values[each] in model.discrete_value_vars}
    names = integers, [values[each].name for each in angles]
    is_integer, is_angle = (layout.columns(dict.fromkeys(each, 1)) > 0 for each in names)
    first = model.initial_point(0) if integers else {}
    start = layout.columns({name: first[name] for name in integers})
    ends = (
        model.replace_rvs_by_values([end for each in integers.values() for end in integer_ends(each)])
        if integers
        else []
    )
    read = _function(point, _of_point(ends, model, layout, point), _in_numpy()) if integers else None

    def ends_at(x: np.ndarray) -> np.ndarray:
        assert read is not None
        with np.errstate(all="ignore"):
            found = read(x)
        return np.array([layout.columns(dict(zip(integers, found[k::2], strict=True)))[is_integer] for k in (0, 1)])

    kinds = kinds_from_supports(start, is_integer, is_angle, ends_at)
    return kinds, start, dict.fromkeys((each.name for each in angles), CIRCLE)


def _terms(model: Any, layout: Layout, point: Any, start: np.ndarray) -> ModelTerms:
    """Return the pointwise summands of log p. They are compiled when they are first asked for."""
    tensor = import_extra("pytensor.tensor", "pymc")
    summands = model.logp(sum=False)
    values = _Graph(point, stable_form(_of_point(summands, model, layout, point)), start)
    shapes = {str(number): array.shape[1:] for number, array in enumerate(values(start[None]))}
    count = Layout(shapes).dim
    row = tensor.tensor("row", shape=(layout.dim + count,), dtype="float64")
    own = _stable(model, _of_point(summands, model, layout, row))
    pairs = zip(own, Layout(shapes).split(row[layout.dim :]).values(), strict=True)
    constant = import_extra("pytensor.gradient", "pymc").disconnected_grad
    total = tensor.add(*((term * constant(weights)).sum() for term, weights in pairs))
    return ModelTerms(partial(_side_by_side, values), _WeightedScore(row, total, start, count), count)


def _stable(model: Any, outputs: list[Any]) -> list[Any]:
    return with_level_logs(stable_form(outputs)) if model.discrete_value_vars else stable_form(outputs)


def _side_by_side(graph: _Graph, x: np.ndarray) -> Arrays:
    return [np.hstack([array.reshape(len(x), -1) for array in graph(x)])]


class _WeightedScore:
    """Its gradient is taken only when it is asked for, since a model may have none."""

    def __init__(self, row: Any, total: Any, start: np.ndarray, count: int) -> None:
        self._row, self._total, self._start, self._dim = row, total, np.append(start, np.ones(count)), len(start)

    def __call__(self, rows: np.ndarray) -> Arrays:
        return [self._graph(rows)[1][:, : self._dim]]

    @cached_property
    def _graph(self) -> _Graph:
        return _Graph(self._row, [self._total, _gradient(self._total, self._row)], self._start, with_score=True)


def _of_point(outputs: list[Any], model: Any, layout: Layout, point: Any) -> list[Any]:
    """Return a copy of `outputs` that depends on `point` alone, with the data as constants."""
    pytensor = import_extra("pytensor", "pymc")
    parts = layout.split(point)
    given = {value: parts[value.name] for value in model.value_vars}
    for value in model.discrete_value_vars:
        given[value] = pytensor.gradient.disconnected_grad(given[value]).astype(value.dtype)
    for leaf in _leaves(outputs):
        if isinstance(leaf, pytensor.tensor.sharedvar.TensorSharedVariable):
            given[leaf] = pytensor.tensor.constant(leaf.get_value(), dtype=leaf.dtype)
    given = {old: old.type.filter_variable(new) for old, new in given.items()}
    return pytensor.graph.clone_replace(outputs, given)


def _leaves(outputs: list[Any]) -> list[Any]:
    return list(import_extra("pytensor.graph", "pymc").graph_inputs(outputs))


def _is_random(outputs: list[Any]) -> bool:
    random = import_extra("pytensor.tensor.random.type", "pymc").RandomType
    return any(isinstance(leaf.type, random) for leaf in _leaves(outputs))
