"""NumPyro models as targets."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from qtnvi.errors import InputError, TargetError, import_extra
from qtnvi.interop.layout import Layout, subsampled
from qtnvi.interop.masks import Entries, discrete_site, masked_entries, masks_of, target_of
from qtnvi.interop.model import ModelTarget
from qtnvi.interop.numpyro_batches import BatchSizes
from qtnvi.interop.numpyro_observed import NumPyroSites
from qtnvi.interop.numpyro_support import supports_enforced
from qtnvi.interop.rows import Arrays, in_pieces, looped, warn_of_loop

Sites = dict[str, dict[str, Any]]

_LOCK = threading.RLock()
"""NumPyro's stack of handlers belongs to the whole process. Compiled code does not use it."""


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> ModelTarget:
    """Return the posterior of `model(*args, **kwargs)`, in NumPyro's unconstrained coordinates.

    The model is compiled in float64 under `jax.vmap`, or run point by point if JAX cannot trace it.
    Each `numpyro.param` is held at its initial value.

    Args:
        model: The model's function.
        *args: Its positional arguments, such as the data.
        **kwargs: Its keyword arguments.
    """
    import_extra("numpyro", "numpyro")
    if not callable(model):
        raise InputError(f"from_numpyro takes a model function and then its arguments, not {model!r}")
    return target_of(_Joint(model, args, kwargs))


class _Joint:
    """A model with its arguments, as functions of NumPy batches."""

    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
        jax, numpyro = _libraries()
        self._model, self._arguments = model, (args, kwargs)
        self._compiled: dict[tuple[str, int], Any] = {}
        self._without_jacobian: Entries = {}
        handlers = numpyro.handlers
        with _running(), handlers.trace() as sites:
            handlers.substitute(handlers.seed(self._call, 0), substitute_fn=partial(_starting_value, sites))()
        with _running():
            self.layout = Layout(_unconstrained_shapes(sites))
        masks = {name: masks_of(site["fn"]) for name, site in sites.items() if site["type"] == "sample"}
        ndims = {name: np.ndim(sites[name]["value"]) for name in self.layout.shapes}
        self.masked, self.seen = masked_entries(masks, ndims, self.layout)
        self._constants = {name: site["value"] for name, site in sites.items() if site["type"] == "param"}
        self._shapes = {
            name: np.shape(site["value"])
            for name, site in sites.items()
            if name in self.layout.shapes or site["type"] == "deterministic"
        }
        origin = np.zeros(self.layout.dim)
        self._sizes: dict[str, BatchSizes] = {}
        try:
            self._measure("_log_prob", check_constants=True)
            self._traceable = True
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            self._traceable = False
            warn_of_loop(error, "use jax.numpy throughout, and jnp.where for branches")
        except ValueError as error:
            raise TargetError(f"NumPyro refuses the model ({error}); check it and its data") from error
        try:
            if self._traceable:
                self._measure("_both")
            else:
                self._alone("_both")(origin)
            self.differentiable = True
        except (jax.errors.JAXTypeError, ValueError):  # a while loop, a callback, or plain NumPy
            self.differentiable = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compiled": {}}

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return self._map("_log_prob", x, [()])[0]

    def log_prob_and_score(self, x: np.ndarray) -> Arrays:
        return self._map("_both", x, [(), (self.layout.dim,)])

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._shapes, self._map("_values", x, list(self._shapes.values())), strict=True))

    def drop_jacobian(self, entries: Entries) -> None:
        self._without_jacobian = entries
        self._compiled = {}

    def sites(self) -> NumPyroSites:
        return NumPyroSites(self._trace, _running, self._traceable)

    def _map(self, method: str, x: np.ndarray, shapes: list[tuple[int, ...]]) -> Arrays:
        if not (self._traceable and len(x)):
            return in_pieces(looped(self._alone(method)), x, 1, shapes)
        if method not in self._sizes:
            self._measure(method)
        jax, sizes = _libraries()[0], self._sizes[method].cut(len(x))
        padded = np.concatenate([x, np.repeat(x[-1:], sum(sizes) - len(x), axis=0)])
        results = []
        for piece in np.split(padded, np.cumsum(sizes[:-1], dtype=int)):
            function = self._compiled_for(method, piece)
            with jax.enable_x64(True):
                results.append(jax.device_get(function(piece)))
        return [np.concatenate(column)[: len(x)] for column in zip(*results, strict=True)]

    def _measure(self, method: str, check_constants: bool = False) -> None:
        """Trace a method, to choose its sizes of batch."""
        with _running(check_constants):
            traced = _libraries()[0].make_jaxpr(getattr(self, method))(np.zeros(self.layout.dim))
        self._sizes[method] = BatchSizes.of(traced.jaxpr)

    def _compiled_for(self, method: str, piece: np.ndarray) -> Any:
        key = method, len(piece)
        with _LOCK:
            if key not in self._compiled:
                jax = _libraries()[0]
                with _running():
                    self._compiled[key] = jax.jit(jax.vmap(getattr(self, method))).lower(piece).compile()
            return self._compiled[key]

    def _alone(self, method: str) -> Callable[[np.ndarray], Arrays]:
        """Return a method for one point, without compiling it."""
        jax = _libraries()[0]

        def call(point: np.ndarray) -> Arrays:
            with _running():
                return jax.device_get(getattr(self, method)(jax.numpy.asarray(point)))

        return call

    def _log_prob(self, point: Any) -> list[Any]:
        numpyro = _libraries()[1]
        model = numpyro.handlers.substitute(self._call, data=self._constants)
        parts = self.layout.split(point)
        with numpyro.handlers.trace() as sites:
            log_p = -numpyro.infer.util.potential_energy(model, (), {}, parts)
        for name, dropped in self._without_jacobian.items():
            log_p -= _counted_jacobian(sites, name, parts[name], dropped)
        return [log_p]

    def _both(self, point: Any) -> list[Any]:
        return list(_libraries()[0].value_and_grad(lambda point: self._log_prob(point)[0])(point))

    def _values(self, point: Any) -> list[Any]:
        numpyro = _libraries()[1]
        model = numpyro.handlers.substitute(self._call, data=self._constants)
        values = numpyro.infer.util.constrain_fn(model, (), {}, self.layout.split(point), return_deterministic=True)
        return [values[name] for name in self._shapes]

    def _trace(self, point: Any) -> Sites:
        handlers = _libraries()[1].handlers
        with handlers.block():
            values = dict(zip(self._shapes, self._values(point), strict=True))
        latent = {name: values[name] for name in self.layout.shapes}
        return handlers.trace(handlers.substitute(self._call, data=self._constants | latent)).get_trace()

    def _call(self) -> None:
        args, kwargs = _widened(self._arguments)
        self._model(*args, **kwargs)


def _libraries() -> tuple[Any, Any]:
    return import_extra("jax", "numpyro"), import_extra("numpyro", "numpyro")


@contextmanager
def _running(check_constants: bool = False) -> Iterator[None]:
    """Run NumPyro code in float64, unseen by the caller's handlers."""
    jax, numpyro = _libraries()
    with _LOCK, jax.enable_x64(True), numpyro.handlers.block(), supports_enforced(check_constants):
        yield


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


def _starting_value(earlier: Sites, site: dict[str, Any]) -> Any:
    """Give each latent site a value without drawing it, since an improper prior has no draws."""
    if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
        return None
    if site["fn"].support.is_discrete:
        raise discrete_site(site["name"], earlier)
    try:
        return _libraries()[1].infer.init_to_uniform(site)
    except (NotImplementedError, ValueError) as error:
        raise TargetError(f"NumPyro has no unconstrained coordinates for {site['name']!r}: {error}") from error


def _unconstrained_shapes(sites: Sites) -> dict[str, tuple[int, ...]]:
    biject_to, shapes = _libraries()[1].distributions.biject_to, {}
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise subsampled(name)
        if site["type"] == "sample" and not site["is_observed"]:
            if site["fn"].support.is_discrete:
                raise discrete_site(name, sites)
            shapes[name] = tuple(biject_to(site["fn"].support).inverse_shape(np.shape(site["value"])))
    return shapes


def _counted_jacobian(sites: Sites, name: str, free: Any, entries: np.ndarray) -> Any:
    """Return the part of log p that is the log Jacobian of some `entries` of a site.

    NumPyro adds a site's Jacobian as a factor, which a mask handler reaches and a distribution's own mask does not.
    """
    jax, numpyro = _libraries()
    factor = sites.get(f"_{name}_log_det")
    if factor is None:
        return 0.0
    transform = numpyro.distributions.biject_to(sites[name]["fn"].support)
    while isinstance(transform, numpyro.distributions.transforms.IndependentTransform):
        transform = transform.base_transform
    terms = transform.log_abs_det_jacobian(free, sites[name]["value"])
    batch_ndim = np.ndim(sites[name]["value"]) - len(sites[name]["fn"].event_shape)
    counted = entries.all(tuple(range(np.ndim(terms), entries.ndim)))
    for mask, _ in masks_of(factor["fn"]):
        counted = jax.numpy.reshape(mask, np.shape(mask) + (1,) * (np.ndim(terms) - batch_ndim)) & counted
    by_event = jax.numpy.where(counted, terms, 0.0).sum(tuple(range(batch_ndim, np.ndim(terms))))
    return (by_event * (1.0 if factor["scale"] is None else factor["scale"])).sum()
