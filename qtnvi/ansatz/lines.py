"""Circuits drawn as horizontal lines, with unitary gates across them."""

import math
from collections.abc import Sequence

import numpy as np
from quimb.tensor import TensorNetwork

from qtnvi.network.isometry import boundary, isometry
from qtnvi.network.labels import gate
from qtnvi.resources import require_memory

_BYTES_A_GATE = 4000


def require_gates(count: int, remedy: str) -> None:
    """Refuse so many gates that they would not fit, however small each is."""
    require_memory(_BYTES_A_GATE * count, f"laying out {count} gates", remedy)


def unitary_circuit(lines: Sequence[tuple[str, int]], spans: Sequence[Sequence[int]]) -> TensorNetwork:
    """Return identity gates on `spans` of lines, in that order, with each line fed by a boundary vector.

    A line is the name of its open index, and its dimension. Every line needs a gate.
    """
    numbers = sum(math.prod(lines[line][1] for line in span) ** 2 for span in spans)
    require_memory(64 * numbers, "holding these gates", "lower the basis size or the window")
    last = {line: number for number, span in enumerate(spans) for line in span}
    current: dict[int, str] = {}
    tensors = []
    for number, span in enumerate(spans):
        for line in span:
            if line not in current:
                current[line] = f"{lines[line][0]}.in"
                tensors.append(boundary(current[line], lines[line][1]))
        inputs = [current[line] for line in span]
        current.update({n: lines[n][0] + ("" if last[n] == number else f".{number}") for n in span})
        shape = [lines[line][1] for line in span]
        data = np.eye(math.prod(shape)).reshape(shape * 2)
        tensors.append(isometry(data, [current[line] for line in span], inputs, gate(number)))
    return TensorNetwork(tensors, virtual=True, check_collisions=False)
