"""Log densities that the user declares as sums of small factors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qtnvi.errors import InputError
from qtnvi.imports import torch
from qtnvi.targets.calls import Batched, autograd_score, with_result_checks
from qtnvi.variables import Key, Variables, as_tensor


@dataclass(frozen=True)
class Factor:
    """One summand of log p. Its function takes a batch (n,) for each of its variables."""

    variables: tuple[int, ...]
    function: Batched


def parse_factors(
    factors: Iterable[tuple[Sequence[Key], Callable[..., Any]]], variables: Variables, backend: str
) -> tuple[Factor, ...]:
    """Check the user's `(variables, function)` pairs."""
    if not isinstance(factors, Iterable):
        raise InputError(f"factors must be a list of pairs (variables, function), not {factors!r}")
    parsed = []
    wrapped: dict[int, Batched] = {}
    for number, factor in enumerate(factors):
        if not isinstance(factor, Sequence) or len(factor) != 2:
            raise InputError(f"factor {number} must be a pair (variables, function), not {factor!r}")
        keys, function = factor
        scope = tuple(variables.indices(keys))
        if not scope:
            raise InputError(f"factor {number} has no variables")
        if id(function) not in wrapped:
            wrapped[id(function)] = with_result_checks(function, f"factor {number}", backend)
        parsed.append(Factor(scope, wrapped[id(function)]))
    lines = {d for d in range(len(variables)) if variables.kind(d) is None}
    missing = lines.difference(*(factor.variables for factor in parsed))
    if missing:
        name = variables.names[min(missing)]
        raise InputError(f"the variable {name!r} is in no factor, so the density is improper; add one for it")
    if not parsed:
        raise InputError("factors is empty; give one pair (variables, function) at least")
    return tuple(parsed)


class Terms(Protocol):
    """The summands of log p, one by one. One point then shows many tables at once."""

    @property
    def count(self) -> int: ...

    @property
    def scopes(self) -> Sequence[tuple[int, ...]] | None:
        """The variables that each reads, if those are known."""

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return (n, D) -> (n, T)."""

    def weighted_score(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of their sum with some weights (n, T). It is asked only if the target has a score."""


class FactorTerms:
    """Factors that share a function go in one call. It costs O(D) to differentiate, which slicing would not."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        groups = defaultdict(list)
        for factor in factors:
            groups[factor.function, len(factor.variables)].append(factor.variables)
        arguments = [list(zip(*group, strict=True)) for group in groups.values()]
        self.scopes: Sequence[tuple[int, ...]] | None = [scope for group in groups.values() for scope in group]
        self.count = len(factors)
        self._calls, self._lengths = list(groups), [len(argument) for group in arguments for argument in group]
        self._gathered = torch.tensor([d for group in arguments for argument in group for d in argument])

    def log_prob(self, x: torch.Tensor) -> torch.Tensor:
        return self._terms(x).sum(0)

    def values(self, x: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self._terms(as_tensor(x)).numpy().T

    def weighted_score(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        shares = as_tensor(weights.T)
        return autograd_score(lambda at: (self._terms(at).where(shares > 0, 0.0) * shares).sum(0), as_tensor(x)).numpy()

    def _terms(self, x: torch.Tensor) -> torch.Tensor:
        columns = iter(x.T[self._gathered].flatten().split([length * len(x) for length in self._lengths]))
        values = [function(*(next(columns) for _ in range(arity))) for function, arity in self._calls]
        return torch.cat(values).reshape(-1, len(x))
