"""PyTensor's elementwise Ops that have no NumPy function, in terms of those that have.

Without a compiler, PyTensor runs these in Python for each number, which is far slower. The gradient of every sum
has one, and every logistic likelihood another.
"""

import math
from functools import reduce
from typing import Any

from qtnvi.errors import import_extra


def in_numpy(node: Any, shape: tuple[Any, ...]) -> Any:
    """Return a faster form of an Elemwise's output, which has `shape`, or None. It is not for differentiating."""
    tensor, scalar = import_extra("pytensor.tensor", "pymc"), import_extra("pytensor.scalar", "pymc")
    op, x, dtype = node.op.scalar_op, node.inputs[0], node.outputs[0].dtype
    if isinstance(op, scalar.Second):
        result = tensor.broadcast_to(node.inputs[1], shape)
    elif isinstance(op, scalar.Add | scalar.Mul) and len(node.inputs) > 2:  # NumPy's take two arguments
        widest_first = sorted(node.inputs, key=lambda each: each.dtype != dtype)
        result = reduce(tensor.add if isinstance(op, scalar.Add) else tensor.mul, widest_first)
    elif isinstance(op, scalar.Identity):
        result = x
    elif isinstance(op, scalar.Cast):
        result = x * tensor.constant(1, dtype=dtype)
    elif isinstance(op, scalar.Clip):
        _, lower, upper = node.inputs
        result = tensor.switch(x < lower, lower, tensor.switch(x > upper, upper, x))
    elif isinstance(op, scalar.Softplus):
        result = tensor.maximum(x, 0) + tensor.log1p(tensor.exp(-abs(x)))
    elif isinstance(op, scalar.Log1mexp):
        result = tensor.switch(x < -math.log(2), tensor.log1p(-tensor.exp(x)), tensor.log(-tensor.expm1(x)))
    else:
        return None
    return result if result.dtype == dtype else None
