"""A density as a torch distribution."""

import functools
import itertools
import math
import types
from collections.abc import Sequence
from typing import Any

import torch
from torch.distributions import Distribution, constraints

import qtnvi
from qtnvi.coordinates import Bounds
from qtnvi.errors import InputError, MissingExtraError
from qtnvi.interop.torch_derivatives import log_prob_of
from qtnvi.interop.torch_settings import import_pyro


def to_torch(q: "qtnvi.Density") -> Distribution:
    """Return `q` as a `torch.distributions.Distribution` of float64 vectors (dim,).

    Where Pyro is installed it is a Pyro distribution too. Draws follow `torch.manual_seed`, and are
    not reparameterised. `log_prob` is differentiable, and -inf outside the support.

    Args:
        q: A fitted or loaded density, or a marginal or a conditional of one.
    """
    if not isinstance(q, qtnvi.Density):
        raise InputError(f"to_torch takes a Density, such as fit returns, not {q!r}")
    return _view(q, ())


class DensityDistribution(Distribution):
    """Independent copies of one density."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, q: "qtnvi.Density", batch_shape: Sequence[int]) -> None:
        self._q = q
        super().__init__(torch.Size(batch_shape), torch.Size([q.dim]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        maps = self._q._coordinates.maps
        if not (maps and isinstance(maps[0], Bounds)):
            return constraints.real_vector
        ends = zip(maps[0].lower.tolist(), maps[0].upper.tolist(), strict=True)
        runs = [(_interval(*pair), len(list(run))) for pair, run in itertools.groupby(ends)]
        intervals, lengths = zip(*runs, strict=True)
        return constraints.independent(intervals[0] if len(runs) == 1 else constraints.cat(intervals, -1, lengths), 1)

    @property
    def mean(self) -> torch.Tensor:
        return torch.tensor(self._q.mean()).expand(self._extended_shape())

    @property
    def variance(self) -> torch.Tensor:
        return torch.tensor(self._q.sd() ** 2).expand(self._extended_shape())

    def sample(self, sample_shape: Sequence[int] = ()) -> torch.Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        seed = int(torch.randint(2**62, ()))
        return torch.from_numpy(self._q.sample(math.prod(shape[:-1]), seed)).reshape(shape)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        value = torch.as_tensor(value)
        if value.shape[-1:] != self.event_shape:
            raise InputError(f"values must have shape (..., {self._q.dim}), found {tuple(value.shape)}")
        missing = value.isnan()  # a diverging sampler asks at NaN, and expects NaN back
        log_q = log_prob_of(self._q, value.double().masked_fill(missing, math.inf))
        log_q = log_q.masked_fill(missing.any(-1), math.nan)
        return log_q.expand(torch.broadcast_shapes(log_q.shape, self.batch_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> Distribution:
        shape = torch.empty(self.batch_shape, device="meta").expand(tuple(batch_shape)).shape
        return _view(self._q, shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return _view, (self._q, tuple(self.batch_shape))

    def __repr__(self) -> str:
        return f"DensityDistribution({self._q!r}, batch_shape={tuple(self.batch_shape)})"


def _view(q: "qtnvi.Density", batch_shape: Sequence[int]) -> Distribution:
    return _kind()(q, batch_shape)


@functools.cache
def _kind() -> type[DensityDistribution]:
    """Pyro takes only distributions that carry its own mixin."""
    try:
        mixin = import_pyro().distributions.torch_distribution.TorchDistributionMixin
    except MissingExtraError:
        return DensityDistribution
    return types.new_class("DensityDistribution", (DensityDistribution, mixin))


def _interval(lower: float, upper: float) -> constraints.Constraint:
    if math.isinf(upper):
        return constraints.real if math.isinf(lower) else constraints.greater_than(lower)
    return constraints.less_than(upper) if math.isinf(lower) else constraints.interval(lower, upper)
