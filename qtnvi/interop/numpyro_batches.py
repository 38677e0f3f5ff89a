"""The sizes of batch for which a JAX function is compiled, chosen from the arrays that it makes for one point.

JAX compiles once for each size, so there are two, and a batch is cut and padded to them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qtnvi.interop.rows import rows_within_memory

_MOST_FEW, _MOST_MANY = 16, 512
_WORK_OF_A_CALL = 2**16
"""So many numbers are worked through in about the time that a call takes to start, so padding to it is free."""


@dataclass(frozen=True)
class BatchSizes:
    few: int
    many: int

    @classmethod
    def of(cls, jaxpr: Any) -> "BatchSizes":
        """Return the sizes for the function of one point that `jaxpr` traces."""
        made, work = _cost(jaxpr)
        many = rows_within_memory(8 * made, _MOST_MANY)
        return cls(int(min(max(_WORK_OF_A_CALL / max(work, 1), 1), _MOST_FEW, many)), many)

    def cut(self, count: int) -> list[int]:
        """Return the sizes of the pieces for `count` points. Expensive points are never padded.

        >>> BatchSizes(16, 512).cut(20), BatchSizes(16, 512).cut(600), BatchSizes(1, 8).cut(10)
        ([16, 16], [512, 512], [8, 1, 1])
        """
        if self.few == 1:
            return [self.many] * (count // self.many) + [1] * (count % self.many)
        size = self.few if count <= self.many // 4 else self.many
        return [size] * math.ceil(count / size)


def _cost(jaxpr: Any) -> tuple[float, float]:
    """Return how many numbers that depend on the arguments are made, and how many are read or written to make them."""
    made, work = 0.0, 0.0
    dependent = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if dependent.isdisjoint(map(id, equation.invars)):
            continue
        dependent.update(map(id, equation.outvars))
        made += _size(equation.outvars)
        work += _size(equation.outvars) + _size(equation.invars)
        for inner in _inner_jaxprs(equation):
            inner_made, inner_work = _cost(inner)
            made += inner_made
            work += inner_work * equation.params.get("length", 1)  # a scan's number of steps
        if equation.primitive.name == "while" or "callback" in equation.primitive.name:
            work = math.inf  # a solver, of unknown cost
    return made, work


def _size(variables: list[Any]) -> int:
    return sum(math.prod(getattr(variable.aval, "shape", ())) for variable in variables)


def _inner_jaxprs(equation: Any) -> Iterator[Any]:
    for parameter in equation.params.values():
        for each in parameter if isinstance(parameter, tuple) else [parameter]:
            inner = getattr(each, "jaxpr", each)
            if hasattr(inner, "eqns"):
                yield inner
