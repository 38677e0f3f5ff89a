"""The range of a discrete PyMC variable, which PyMC itself does not declare."""

import math
from typing import Any

from qtnvi.errors import import_extra
from qtnvi.interop.pymc_inner_graphs import replace_nodes
from qtnvi.interop.supports import unlisted_error

_COUNTS = ("Poisson", "NegBinomial", "NegativeBinomial", "Geometric", "DiscreteWeibull", "GeneralizedPoisson")


def integer_ends(variable: Any) -> list[Any]:
    """Return the least and the greatest value of each entry, as tensors of the variable's parents."""
    tensor = import_extra("pytensor.tensor", "pymc")
    return [tensor.as_tensor(end).astype("float64") for end in _ends(variable, variable.name)]


def _ends(variable: Any, name: str) -> tuple[Any, Any]:
    tensor, node = import_extra("pytensor.tensor", "pymc"), variable.owner
    kinds = {kind.__name__.removesuffix("RV") for kind in type(node.op).mro()}
    if "DiracDelta" in kinds:
        return node.inputs[-1], node.inputs[-1]
    if kinds & {"MarginalMixture", "Mixture", "_Hurdle"}:  # as a zero-inflated count is
        ends = [_ends(component, name) for component in node.inputs[2:]]
        return tensor.min([tensor.min(low) for low, _ in ends]), tensor.max([tensor.max(high) for _, high in ends])
    if "Truncated" in kinds:
        lower, upper = (
            node.op.dist_params(node)[-2:]
            if node.op.extended_signature
            else [x for x in node.inputs if hasattr(x, "dtype")][-2:]
        )
        return tensor.maximum(lower, tensor.minimum(0, tensor.switch(tensor.isinf(lower), 0, lower))), upper
    if "Bernoulli" in kinds:
        return 0, 1
    if kinds & {*_COUNTS}:
        return 0, math.inf
    if kinds & {"Categorical", "DiscreteUniform", "Binomial", "BetaBinomial", "HyperGeometric"}:
        first, *others = node.op.dist_params(node)
        if "DiscreteUniform" in kinds:
            return first, others[0]
        return 0, first.shape[-1] - 1 if "Categorical" in kinds else others[-1] if "HyperGeometric" in kinds else first
    if "DiscreteMarkovChain" in kinds:
        return 0, node.inputs[0].shape[-1] - 1
    if "PartialObserved" in kinds:
        return _ends(node.inputs[0], name)
    raise unlisted_error(name, type(node.op).__name__)


def with_level_logs(outputs: list[Any]) -> list[Any]:
    """Return the same graph, in which log 0 has the gradient 0.

    An indicator often makes a probability exactly 0. PyMC then switches to another formula, and the gradient of the one
    that it left would be 0 / 0.
    """
    tensor = import_extra("pytensor.tensor", "pymc")
    poles = {tensor.log: 0, tensor.log1p: -1}

    def rebuild(node: Any) -> list[Any] | None:
        if node.op not in poles:
            return None
        is_pole = tensor.eq(node.inputs[0], poles[node.op])
        found = tensor.switch(is_pole, -math.inf, node.op(tensor.switch(is_pole, 1, node.inputs[0])))
        return [found.astype(node.outputs[0].dtype)]

    return replace_nodes(outputs, rebuild)
