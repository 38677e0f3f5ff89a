"""The graphs that PyTensor keeps inside its Ops, which its rewrites and its vectorisation do not reach.

`vectorize_graph` runs such an Op, a scan for instance, once for each point. Here the batch goes inside instead, so
that a scan of T steps takes T steps for the whole batch:

    for each point:                 for t in 1..T:
        for t in 1..T:       ->         step(all the points)
            step(point)
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qtnvi.errors import import_extra
from qtnvi.interop.pymc_elementwise import in_numpy

_REWRITES = ("ShapeOpt", "canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")
"""Shapes become constants, lest they get a batch's axis too. The next two are PyMC's own before it differentiates."""


def stable_form(outputs: list[Any]) -> list[Any]:
    """Return `outputs` in stable form, with -inf for PyMC's errors for parameters out of range, within scans too."""

    def rebuild(node: Any) -> list[Any] | None:
        op = node.op
        if not _is_scan(op):
            return None
        inputs, results = _inner_graph(op)
        scan = type(op)(inputs, stable_form(results), op.info, mode=op.mode, truncate_gradient=op.truncate_gradient)
        return scan(*node.inputs, return_list=True)

    return list(
        import_extra("pytensor.graph", "pymc").rewrite_graph(replace_nodes(outputs, rebuild), include=_REWRITES)
    )


def with_batches_inside(outputs: list[Any], scans_only: bool = False) -> list[Any]:
    """Return vectorised `outputs` with the batch moved into their inner graphs, and in the forms that NumPy runs fast.

    Before differentiating, ask for `scans_only`: another Op may have a gradient of its own, lost once it is opened.
    """
    blockwise = import_extra("pytensor.tensor.blockwise", "pymc").Blockwise
    from_graph = import_extra("pytensor.compile.builders", "pymc").OpFromGraph
    elemwise = import_extra("pytensor.tensor.elemwise", "pymc").Elemwise

    def rebuild(node: Any) -> list[Any] | None:
        op, batch_ndim = node.op, 0
        if isinstance(op, elemwise) and not scans_only:
            faster = in_numpy(node, _batch_of(node.inputs, node.outputs[0].ndim))
            return None if faster is None else [faster]
        if isinstance(op, blockwise):
            op, batch_ndim = op.core_op, op.batch_ndim(node)
        batch = _batch_of(node.inputs, batch_ndim)
        if _is_scan(op):
            results = _batched_scan(op, node.inputs, batch, scans_only)
        elif isinstance(op, from_graph) and not scans_only:
            try:
                results = _inline(op, node.inputs, scans_only)
            except NotImplementedError:  # as for a diagonal matrix in PyTensor 2; this one Op is looped, not the model
                return None
        else:
            return None
        return [_spread(new, batch, old.ndim) for old, new in zip(node.outputs, results, strict=True)]

    return replace_nodes(outputs, rebuild)


def replace_nodes(outputs: list[Any], rebuild: Callable[[Any], list[Any] | None]) -> list[Any]:
    """Return a copy of a graph, with new outputs for each node for which `rebuild` gives some."""
    graphs = import_extra("pytensor.graph", "pymc")
    graph = graphs.FunctionGraph(outputs=graphs.clone_replace(outputs), clone=False)
    for node in graph.toposort():
        results = rebuild(node) if node in graph.apply_nodes else None
        if results is None:
            continue
        for old, new in zip(node.outputs, results, strict=True):
            if old in graph.variables:
                graph.replace(old, old.type.filter_variable(new), import_missing=True)
    return list(graph.outputs)


def _is_scan(op: Any) -> bool:
    return isinstance(op, import_extra("pytensor.scan.op", "pymc").Scan)


def _inner_graph(op: Any) -> tuple[list[Any], list[Any]]:
    """Return the inputs and outputs of a copy of an Op's own graph."""
    inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph  # PyTensor 3 freezes inner graphs
    fresh = {variable: variable.type() for variable in inner.inputs}
    outputs = import_extra("pytensor.graph", "pymc").clone_replace(list(inner.outputs), fresh)
    return list(fresh.values()), outputs


def _inline(op: Any, arguments: list[Any], scans_only: bool) -> list[Any]:
    """Return the inner graph of `op` at `arguments`, which may have leading axes for a batch."""
    inputs, outputs = _inner_graph(op)
    given = {old: _drop_padding(new, old.ndim) for old, new in zip(inputs, arguments, strict=True)}
    return with_batches_inside(import_extra("pytensor.graph", "pymc").vectorize_graph(outputs, given), scans_only)


def _batched_scan(op: Any, arguments: list[Any], batch: tuple[Any, ...], scans_only: bool) -> list[Any]:
    """Return the results of one scan over a whole batch. Outside it the axes are (*batch, time, ...).

    A Scan's arguments are its number of steps, its sequences, the buffers of its states, the lengths of its other
    outputs, and then what every step shares.
    """
    tensor, info = import_extra("pytensor.tensor", "pymc"), op.info
    if info.as_while or info.n_untraced_sit_sot:
        raise NotImplementedError("a scan stops on a condition, or carries a state that is not an array")
    timed_end = 1 + info.n_seqs + len(info.tap_array)
    shared_start = timed_end + info.n_nit_sot
    steps, *lengths = (_drop_padding(count, 0) for count in [arguments[0], *arguments[timed_end:shared_start]])
    if any(count.ndim for count in [steps, *lengths]):
        raise NotImplementedError("the length of a scan depends on a latent value")

    batch_ndim = len(batch)
    timed = [tensor.moveaxis(_spread(each, batch, each.ndim), batch_ndim, 0) for each in arguments[1:timed_end]]
    shared_from = len(op.inner_inputs) - info.n_non_seqs
    shared_pairs = zip(arguments[shared_start:], op.inner_inputs[shared_from:], strict=True)
    shared = [_drop_padding(outer, inner.ndim) for outer, inner in shared_pairs]

    inputs = [_with_batch(inner, batch_ndim)() for inner in op.inner_inputs[:shared_from]]
    inputs += [each.type() for each in shared]
    sizes = [tensor.lscalar() for _ in batch]  # a step's result may not depend on the point, and is then spread
    outputs = []
    for old, new in zip(op.inner_outputs, _inline(op, inputs, scans_only), strict=True):
        spread = _spread(new, sizes, batch_ndim + old.ndim)
        outputs.append(_with_batch(old, batch_ndim).filter_variable(spread))
    info = replace(info, n_non_seqs=info.n_non_seqs + batch_ndim)
    batched = type(op)([*inputs, *sizes], outputs, info, mode="FAST_COMPILE", truncate_gradient=op.truncate_gradient)
    counts = [tensor.cast(size, "int64") for size in batch]
    results = batched(steps, *timed, *lengths, *shared, *counts, return_list=True)
    return [tensor.moveaxis(result, 0, batch_ndim) for result in results]


def _batch_of(arguments: list[Any], batch_ndim: int) -> tuple[Any, ...]:
    """Return the lengths to which the leading axes of `arguments` broadcast."""
    return tuple(
        next((each.shape[axis] for each in arguments if not each.type.broadcastable[axis]), 1)
        for axis in range(batch_ndim)
    )


def _with_batch(variable: Any, batch_ndim: int) -> Any:
    return variable.type.clone(shape=(*[None] * batch_ndim, *variable.type.shape))


def _spread(variable: Any, batch: Any, ndim: int) -> Any:
    """Broadcast to `ndim` axes, of which the first have the lengths `batch`."""
    tensor = import_extra("pytensor.tensor", "pymc")
    if not batch:
        return variable
    padded = tensor.atleast_Nd(variable, n=ndim)
    return tensor.broadcast_to(padded, (*batch, *tuple(padded.shape)[len(batch) :]))


def _drop_padding(variable: Any, core_ndim: int) -> Any:
    """Drop the batch's axes from what is the same for every point, such as a length."""
    batch_ndim = variable.ndim - core_ndim
    if batch_ndim and all(variable.type.broadcastable[:batch_ndim]):
        return variable.squeeze(tuple(range(batch_ndim)))
    return variable
