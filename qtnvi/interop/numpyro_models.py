"""NumPyro models as targets."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qtnvi.errors import InputError, TargetError, import_extra
from qtnvi.interop.layout import Layout, discrete_latent, subsampled
from qtnvi.interop.model import ModelTarget, Parameters
from qtnvi.interop.rows import Arrays, in_pieces, looped, warn_of_loop

_LOCK = threading.RLock()
"""NumPyro's stack of handlers belongs to the whole process. Compiled code does not use it."""

_FEW, _MANY = 16, 512
"""Batches are cut and padded to these sizes, since JAX compiles once for each."""


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> ModelTarget:
    """Return the posterior of `model(*args, **kwargs)`, in NumPyro's unconstrained coordinates.

    The model is compiled in float64 under `jax.vmap`, or run point by point if JAX cannot trace it.
    Each `numpyro.param` is held at its initial value.
    """
    import_extra("numpyro", "numpyro")
    if not callable(model):
        raise InputError(f"from_numpyro takes a model function and then its arguments, not {model!r}")
    joint = _Joint(model, args, kwargs)
    return ModelTarget(
        Parameters(joint.constrain),
        log_prob=joint.log_prob,
        score=joint.score if joint.differentiable else None,
        dim=joint.layout.dim,
        names=joint.layout.names,
        backend="numpy",
    )


class _Joint:
    """A model with its arguments, as functions of NumPy batches."""

    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
        jax, numpyro = _libraries()
        self._model, self._arguments = model, (args, kwargs)
        self._compiled: dict[tuple[str, int], Any] = {}
        handlers = numpyro.handlers
        with _LOCK, jax.enable_x64(True), handlers.block():
            started = handlers.substitute(handlers.seed(self._call, 0), substitute_fn=_starting_value)
            sites = handlers.trace(started).get_trace()
            self.layout = Layout(_unconstrained_shapes(sites))
            self._constants = {name: site["value"] for name, site in sites.items() if site["type"] == "param"}
            self._shapes = {
                name: np.shape(site["value"])
                for name, site in sites.items()
                if name in self.layout.shapes or site["type"] == "deterministic"
            }
            try:
                jax.eval_shape(self._log_prob, np.zeros(self.layout.dim))
                self._traceable = True
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
                self._traceable = False
                warn_of_loop(error, "use jax.numpy throughout, and jnp.where for branches")
            score = partial(jax.eval_shape, self._score) if self._traceable else self._alone("_score")
            try:
                score(np.zeros(self.layout.dim))
                self.differentiable = True
            except (jax.errors.JAXTypeError, ValueError):  # a while loop, a callback, or plain NumPy
                self.differentiable = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compiled": {}}

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return self._map("_log_prob", x, [()])[0]

    def score(self, x: np.ndarray) -> np.ndarray:
        return self._map("_score", x, [(self.layout.dim,)])[0]

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._shapes, self._map("_values", x, list(self._shapes.values())), strict=True))

    def _map(self, method: str, x: np.ndarray, shapes: list[tuple[int, ...]]) -> Arrays:
        if not (self._traceable and len(x)):
            return in_pieces(looped(self._alone(method)), x, 1, shapes)
        jax, numpyro = _libraries()
        size = _FEW if len(x) <= 8 * _FEW else _MANY
        padded = np.pad(x, ((0, -len(x) % size), (0, 0)), mode="edge").reshape(-1, size, x.shape[1])
        with jax.enable_x64(True):
            with _LOCK:
                if (method, size) not in self._compiled:
                    with numpyro.handlers.block():
                        self._compiled[method, size] = (
                            jax.jit(jax.vmap(getattr(self, method))).lower(padded[0]).compile()
                        )
            pieces = [jax.device_get(self._compiled[method, size](piece)) for piece in padded]
        return [np.concatenate(column)[: len(x)] for column in zip(*pieces, strict=True)]

    def _alone(self, method: str) -> Callable[[np.ndarray], Arrays]:
        """Return a method for one point, without compiling it."""
        jax, numpyro = _libraries()

        def call(point: np.ndarray) -> Arrays:
            with _LOCK, jax.enable_x64(True), numpyro.handlers.block():
                validating = numpyro.distributions.Distribution._validate_args
                try:
                    numpyro.distributions.Distribution.set_default_validate_args(False)
                    return jax.device_get(getattr(self, method)(jax.numpy.asarray(point)))
                finally:
                    numpyro.distributions.Distribution.set_default_validate_args(validating)

        return call

    def _log_prob(self, point: Any) -> list[Any]:
        numpyro = _libraries()[1]
        model = numpyro.handlers.substitute(self._call, data=self._constants)
        return [-numpyro.infer.util.potential_energy(model, (), {}, self.layout.split(point))]

    def _score(self, point: Any) -> list[Any]:
        return [_libraries()[0].grad(lambda point: self._log_prob(point)[0])(point)]

    def _values(self, point: Any) -> list[Any]:
        numpyro = _libraries()[1]
        model = numpyro.handlers.substitute(self._call, data=self._constants)
        values = numpyro.infer.util.constrain_fn(model, (), {}, self.layout.split(point), return_deterministic=True)
        return [values[name] for name in self._shapes]

    def _call(self) -> None:
        args, kwargs = _widened(self._arguments)
        self._model(*args, **kwargs)


def _libraries() -> tuple[Any, Any]:
    return import_extra("jax", "numpyro"), import_extra("numpyro", "numpyro")


def _widened(value: Any) -> Any:
    """Return arguments with their float32 arrays in float64."""
    jax = _libraries()[0]
    if type(value) is dict:
        return {key: _widened(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    if isinstance(value, np.ndarray | jax.Array) and value.dtype == np.float32:
        with jax.ensure_compile_time_eval():
            return value.astype(np.float64)
    return value


def _starting_value(site: dict[str, Any]) -> Any:
    """Give each latent site a value without drawing it, since an improper prior has no draws."""
    if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
        return None
    if site["fn"].support.is_discrete:
        raise discrete_latent(site["name"])
    try:
        return _libraries()[1].infer.init_to_uniform(site)
    except (NotImplementedError, ValueError) as error:
        raise TargetError(f"NumPyro has no unconstrained coordinates for {site['name']!r}: {error}") from error


def _unconstrained_shapes(sites: dict[str, dict[str, Any]]) -> dict[str, tuple[int, ...]]:
    biject_to, shapes = _libraries()[1].distributions.biject_to, {}
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise subsampled(name)
        if site["type"] == "sample" and not site["is_observed"]:
            if site["fn"].support.is_discrete:
                raise discrete_latent(name)
            shapes[name] = tuple(biject_to(site["fn"].support).inverse_shape(np.shape(site["value"])))
    return shapes
