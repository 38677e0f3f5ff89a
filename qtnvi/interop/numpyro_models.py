"""NumPyro models as targets."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qtnvi.errors import InputError, TargetError, import_extra
from qtnvi.interop.joint import Entries, Seen
from qtnvi.interop.layout import Layout, subsampling_error
from qtnvi.interop.masks import masks_of, target_of
from qtnvi.interop.model import ModelTarget
from qtnvi.interop.numpyro_batches import Batched
from qtnvi.interop.numpyro_support import libraries, numpyro_settings
from qtnvi.interop.rows import Arrays, in_pieces, point_by_point, warn_of_loop
from qtnvi.interop.support import innermost, integer_ends, scalar_support

Sites = dict[str, dict[str, Any]]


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
        jax, numpyro = libraries()
        self._model, self._arguments = model, (args, kwargs)
        self._batched: dict[Callable, Batched] = {}
        self._without_jacobian: Entries = {}
        handlers = numpyro.handlers
        with numpyro_settings(), handlers.trace() as sites:
            handlers.substitute(handlers.seed(self._call, 0), substitute_fn=_starting_value)()
        with numpyro_settings():
            free, self.integers, self.angles = _unconstrained_values(sites)
            self.layout = Layout({name: np.shape(value) for name, value in free.items()})
            self.start = self.layout.columns({name: free[name] for name in self.integers})
        self.masks = {name: masks_of(site["fn"]) for name, site in sites.items() if site["type"] == "sample"}
        self._constants = {name: site["value"] for name, site in sites.items() if site["type"] == "param"}
        self.shapes = {
            name: np.shape(site["value"])
            for name, site in sites.items()
            if name in self.layout.shapes or site["type"] == "deterministic"
        }
        try:
            self._batched[self._log_prob] = Batched(self._log_prob, self.layout.dim, check_constants=True)
            self._traceable = True
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            self._traceable = False
            warn_of_loop(error, "use jax.numpy throughout, and jnp.where for branches")
        except ValueError as error:
            raise TargetError(f"NumPyro refuses the model ({error}); check it and its data") from error
        try:
            if self._traceable:
                self._batched[self._both] = Batched(self._both, self.layout.dim)
            else:
                _at_one_point(self._both, self.start)
            self.differentiable = True
        except (jax.errors.JAXTypeError, ValueError):  # a while loop, a callback, or plain NumPy
            self.differentiable = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_batched": {}}

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return self._map(self._log_prob, x, [()])[0]

    def log_prob_and_score(self, x: np.ndarray) -> Arrays:
        return self._map(self._both, x, [(), (self.layout.dim,)])

    def terms(self, x: np.ndarray) -> Arrays:
        return self._map(self._terms, x, [(0,)])

    def weighted_score(self, rows: np.ndarray) -> Arrays:
        return self._map(self._weighted_score, rows, [(self.layout.dim,)])

    def ends(self, point: np.ndarray) -> dict[str, tuple[Any, Any]]:
        with numpyro_settings():
            sites = self._trace(libraries()[0].numpy.asarray(point))
            return {name: integer_ends(name, sites[name]["fn"]) for name in self.integers}

    def values(self, x: np.ndarray) -> Arrays:
        return self._map(self._values, x, list(self.shapes.values()))

    def drop_jacobian(self, entries: Entries) -> None:
        self._without_jacobian = entries
        self._batched = {}

    def observations(self, point: np.ndarray) -> dict[str, Seen]:
        jax, numpyro = libraries()
        no_data = numpyro.distributions.Unit, numpyro.distributions.Delta
        with numpyro_settings():
            return {
                name: Seen.of(site["fn"], site["value"], masks_of(site["fn"]))
                for name, site in self._trace(jax.numpy.asarray(point)).items()
                if site["type"] == "sample" and site["is_observed"] and not isinstance(innermost(site["fn"]), no_data)
            }

    def log_likelihood(self, x: np.ndarray, sites: Mapping[str, Seen]) -> Arrays:
        return self._read(x, np.zeros(len(x), int), sites, lambda site, *_: site["fn"].log_prob(site["value"]))

    def predictive(self, x: np.ndarray, sites: Mapping[str, Seen], rng: np.random.Generator) -> Arrays:
        def draw(site: dict[str, Any], seen: Seen, key: Any) -> Any:
            return site["fn"].expand(seen.counted.shape).sample(key, seen.repeats)

        return self._read(x, rng.integers(2**53, size=len(x)), sites, draw)

    def _read(self, x: np.ndarray, seeds: np.ndarray, sites: Mapping[str, Seen], read: Callable[..., Any]) -> Arrays:
        jax = libraries()[0]

        def at(row: Any) -> Arrays:
            trace, keys = self._trace(row[:-1]), jax.random.split(jax.random.key(row[-1].astype(int)), len(sites))
            return [read(trace[name], seen, key) for (name, seen), key in zip(sites.items(), keys, strict=True)]

        function = Batched(at, self.layout.dim + 1) if self._traceable else point_by_point(partial(_at_one_point, at))
        return function(np.column_stack([x, seeds]))

    def _map(self, method: Callable[[Any], Arrays], x: np.ndarray, shapes: list[tuple[int, ...]]) -> Arrays:
        if not (self._traceable and len(x)):
            return in_pieces(point_by_point(partial(_at_one_point, method)), x, 1, shapes)
        if method not in self._batched:
            self._batched[method] = Batched(method, x.shape[1])
        return self._batched[method](x)

    def _log_prob(self, point: Any) -> list[Any]:
        log_p, _, jacobian = self._run(point)
        return [log_p - jacobian]

    def _run(self, point: Any) -> tuple[Any, Sites, Any]:
        """Return NumPyro's own log p, the sites, and the part of its log Jacobian that is to be dropped."""
        numpyro, (model, parts) = libraries()[1], self._with_kinds(point)
        with numpyro.handlers.trace() as sites:
            log_p = -numpyro.infer.util.potential_energy(model, (), {}, parts)
        dropped = self._without_jacobian.items()
        return log_p, sites, sum(_counted_jacobian(sites, name, parts.get(name), each) for name, each in dropped)

    def _with_kinds(self, point: Any) -> tuple[Callable[[], None], dict[str, Any]]:
        """Return the model with its integers and its angles in place, and the other sites' unconstrained values."""
        parts = self.layout.split(point)
        own = {name: parts.pop(name).astype(int) for name in self.integers}
        own |= {name: (parts.pop(name) + np.pi) % (2 * np.pi) - np.pi for name in self.angles}
        return libraries()[1].handlers.substitute(self._call, data=self._constants | own), parts

    def _terms(self, point: Any) -> list[Any]:
        (jax, numpyro), (_, sites, jacobian) = libraries(), self._run(point)
        terms = [-jacobian]
        for site in (site for site in sites.values() if site["type"] == "sample"):
            law = site["fn"]
            while isinstance(law, numpyro.distributions.Independent) and np.ndim(site["scale"]) == 0:
                law = law.base_dist
            terms.append(law.log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"]))
        return [jax.numpy.concatenate([jax.numpy.ravel(term) for term in terms], dtype=float)]

    def _weighted_score(self, row: Any) -> list[Any]:
        pull_back = libraries()[0].vjp(lambda point: self._terms(point)[0], row[: self.layout.dim])[1]
        return list(pull_back(row[self.layout.dim :]))

    def _both(self, point: Any) -> list[Any]:
        return list(libraries()[0].value_and_grad(lambda point: self._log_prob(point)[0])(point))

    def _values(self, point: Any) -> list[Any]:
        numpyro, (model, parts) = libraries()[1], self._with_kinds(point)
        with numpyro.handlers.trace() as sites:
            values = numpyro.infer.util.constrain_fn(model, (), {}, parts, return_deterministic=True)
        values |= {name: sites[name]["value"] for name in (*self.integers, *self.angles)}
        return [values[name] for name in self.shapes]

    def _trace(self, point: Any) -> Sites:
        handlers = libraries()[1].handlers
        with handlers.block():
            values = dict(zip(self.shapes, self._values(point), strict=True))
        latent = {name: values[name] for name in self.layout.shapes}
        return handlers.trace(handlers.substitute(self._call, data=self._constants | latent)).get_trace()

    def _call(self) -> None:
        args, kwargs = _widen(self._arguments)
        self._model(*args, **kwargs)


def _at_one_point(function: Callable[[Any], Arrays], point: np.ndarray) -> Arrays:
    """Call a function without compiling it."""
    jax = libraries()[0]
    with numpyro_settings():
        return jax.device_get(function(jax.numpy.asarray(point)))


def _widen(value: Any) -> Any:
    """Return arguments with their float32 arrays in float64."""
    jax = libraries()[0]
    if type(value) is dict:
        return {key: _widen(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_widen, value))
    if isinstance(value, np.ndarray | jax.Array) and value.dtype == np.float32:
        with jax.ensure_compile_time_eval():
            return value.astype(np.float64)
    return value


def _starting_value(site: dict[str, Any]) -> Any:
    """Give each continuous latent site a value without drawing it, since an improper prior has no draws."""
    if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
        return None
    if site["fn"].support.is_discrete:
        return None
    try:
        return libraries()[1].infer.init_to_uniform(site)
    except (NotImplementedError, ValueError) as error:
        raise TargetError(f"NumPyro has no unconstrained coordinates for {site['name']!r}: {error}") from error


def _unconstrained_values(sites: Sites) -> tuple[dict[str, Any], list[str], list[str]]:
    """Return an array of the right shape for each latent site, and the names of the integers and of the angles."""
    distributions, values, integers, angles = libraries()[1].distributions, {}, [], []
    for name, site in sites.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise subsampling_error(name)
        if site["type"] == "sample" and not site["is_observed"]:
            values[name], law = site["value"], site["fn"]
            if law.support.is_discrete:
                integer_ends(name, law)
                integers.append(name)
            elif scalar_support(law) is distributions.constraints.circular:
                angles.append(name)
            else:
                values[name] = np.zeros(distributions.biject_to(law.support).inverse_shape(np.shape(site["value"])))
    return values, integers, angles


def _counted_jacobian(sites: Sites, name: str, free: Any, entries: np.ndarray) -> Any:
    """Return the part of log p that is the log Jacobian of some `entries` of a site.

    NumPyro adds a site's Jacobian as a factor, which a mask handler reaches and a distribution's own mask does not.
    """
    jax, numpyro = libraries()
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
