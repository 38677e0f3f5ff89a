"""Other libraries, set up to be timed beside qtnvi. They come with the extra `peers`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
import torch

import qtnvi
from qtnvi.bench.measures import cpu_timed
from qtnvi.errors import TargetError, import_extra

JaxLogProb = Callable[[Any], Any]
"""Maps one point (dim,) to its log density."""

_WARM_UP, _BLOCK, _MOST_DRAWS = 500, 100, 200_000
_POINTS_AT_ONCE = 500


@dataclass(frozen=True)
class NutsRun:
    """One chain of NUTS. Its CPU `seconds` hold the warm-up, but not compiling or estimating the effective size."""

    draws: np.ndarray
    effective: float
    """The smallest effective sample size of any variable."""
    seconds: float
    compile_seconds: float
    gradients: int


def nuts(log_prob: JaxLogProb, dim: int, effective: int = 1000, seed: int = 0) -> NutsRun:
    """Run NumPyro's NUTS, in double precision, until every variable has `effective` effective draws.

    The kernel has NumPyro's defaults, and 500 steps of warm-up. It runs in compiled blocks of 100
    steps and stops after the first that suffices, or at 200,000 draws.
    """
    jax, infer, diagnostics = (import_extra(name, "peers") for name in ("jax", "numpyro.infer", "numpyro.diagnostics"))
    kernel = infer.NUTS(potential_fn=lambda x: -log_prob(x))
    state: Any = None
    seconds, gradients = 0.0, 0

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    def advance() -> np.ndarray:
        nonlocal state, seconds, gradients
        (state, (points, steps)), took = cpu_timed(lambda: jax.block_until_ready(block(state)))
        seconds, gradients = seconds + took, gradients + int(np.sum(steps))
        return np.asarray(points)

    with jax.enable_x64(True):
        start = jax.numpy.asarray(np.random.default_rng(seed).uniform(-2, 2, dim))
        state = kernel.init(jax.random.PRNGKey(seed), _WARM_UP, start, (), {})
        state = jax.tree.map(np.asarray, state)  # no weak types, so that one compilation serves every block
        scan = jax.jit(lambda state: jax.lax.scan(step, state, length=_BLOCK))
        block, compile_seconds = cpu_timed(lambda: scan.lower(state).compile())
        for _ in range(_WARM_UP // _BLOCK):
            advance()
        draws, reached = np.empty((0, dim)), 0.0
        while not reached >= effective and len(draws) < _MOST_DRAWS:
            draws = np.concatenate([draws, advance()])
            reached = float(diagnostics.effective_sample_size(draws[None]).min())
    return NutsRun(draws, reached, seconds, compile_seconds, gradients)


def compiled_gradient(log_prob: JaxLogProb, dim: int) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """Return a function from one point to log p and its gradient, compiled by XLA in double precision."""
    jax = import_extra("jax", "peers")

    def both(x: Any) -> Any:
        value, gradient = jax.value_and_grad(log_prob)(x)
        return jax.numpy.append(gradient, value)

    with jax.enable_x64(True):
        compiled = jax.jit(both).lower(np.zeros(dim)).compile()

    def gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):  # nutpie calls from a thread of its own
            answer = np.array(compiled(x))
        return answer[-1], answer[:-1]

    return gradient


def require_same_density(log_prob: JaxLogProb, target: qtnvi.Target) -> None:
    """Refuse a JAX log density that differs from the target's by more than a constant."""
    jax = import_extra("jax", "peers")
    points = np.random.default_rng(0).standard_normal((32, target.dim))
    with jax.enable_x64(True):
        gaps = np.asarray(jax.jit(jax.vmap(log_prob))(points)) - target.log_prob(points)
    if not np.ptp(gaps) < 1e-6:
        raise TargetError(f"the JAX log density is not the target's: their difference varies by {np.ptp(gaps):.3g}")


class DeepTensor:
    """A squared tensor train from deep-tensor-py: 60 Fourier functions on [-7, 7], rank 10, one maxvol sweep.

    Three things are done in its favour. Its loop over index sets is vectorised, it is spared its own
    estimates of error, and it gets points in batches that stay in cache.
    """

    def __init__(self, target: qtnvi.Target) -> None:
        deep, dim = import_deep_tensor(), target.dim
        options = deep.TTOptions(tt_method="fixed_rank", int_method="maxvol", max_als=1, init_rank=10, verbose=0)
        with mock.patch("deep_tensor.ftt.tt.cartesian_prod", _combinations):
            self._map = _in_double(
                lambda: deep.DIRT(
                    deep.TargetFunc(lambda x: -target.log_prob(x)),
                    deep.GaussianMapping(torch.zeros(dim), 1.75**2 * torch.eye(dim), diag=True),
                    deep.FTT(deep.ApproxBases(deep.Fourier(order=29), dim), deep.TT(options), num_error_samples=0),
                    deep.SingleLayer(),
                    deep.DIRTOptions(num_error_samples=0, verbose=0),
                )
            )

    def sample(self, n: int) -> np.ndarray:
        """Return `n` draws: (n, dim)."""
        sizes = [min(_POINTS_AT_ONCE, n - done) for done in range(0, n, _POINTS_AT_ONCE)]
        return np.concatenate([_in_double(partial(self._map.random, size)) for size in sizes])

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        """Return log q: (n, dim) -> (n,)."""
        pieces = torch.from_numpy(x).split(_POINTS_AT_ONCE)
        return -np.concatenate([_in_double(partial(self._map.eval_potential, piece)) for piece in pieces])


def import_deep_tensor() -> ModuleType:
    """Import deep-tensor-py, and undo the change that it makes to torch's default dtype."""
    return _in_double(lambda: import_extra("deep_tensor", "peers"))


def _in_double(job: Callable[[], Any]) -> Any:
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        return job()
    finally:
        torch.set_default_dtype(before)


def _combinations(*tables: torch.Tensor) -> torch.Tensor:
    """Return every combination of the non-empty tables' rows, side by side, the first table varying slowest."""
    tables = tuple(table for table in tables if table.numel())
    counts = [len(table) for table in tables]
    rows = torch.unravel_index(torch.arange(math.prod(counts)), counts)
    return torch.hstack([table[chosen] for table, chosen in zip(tables, rows, strict=True)])
