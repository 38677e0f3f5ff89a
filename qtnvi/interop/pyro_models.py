"""Pyro models as targets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import biject_to, constraints
from torch.distributions.transforms import IndependentTransform

from qtnvi.errors import InputError, QtnviError, TargetError
from qtnvi.interop.joint import Entries, Masks, Seen
from qtnvi.interop.layout import Layout, subsampling_error
from qtnvi.interop.masks import arrays_among, masks_of, observed_twin, target_of
from qtnvi.interop.model import ModelTarget
from qtnvi.interop.pyro_support import feasible_value
from qtnvi.interop.rows import Arrays, in_pieces, point_by_point, rows_within_memory, warn_of_loop
from qtnvi.interop.support import innermost, integer_ends
from qtnvi.interop.torch_settings import MemoryCounter, double_precision, import_pyro
from qtnvi.resources import chunks

Site = dict[str, Any]

_MOST_ROWS = 4096
_RADII = (0, *[2] * 8, *[5] * 8, *[20] * 8)
"""How far from the origin to look for a first point at which the model is valid."""
_FIXED = "the model must have the same latent variables, with the same shapes, at every point"


def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> ModelTarget:
    """Return the posterior of `model(*args, **kwargs)`, in Pyro's unconstrained coordinates.

    The model runs in float64 under `torch.vmap`, or point by point if it branches on a latent value.
    Each `pyro.param` is held at its present value.

    Args:
        model: The model's function.
        *args: Its positional arguments, such as the data.
        **kwargs: Its keyword arguments.
    """
    if not callable(model):
        raise InputError(f"from_pyro takes a model function and then its arguments, not {model!r}")
    return target_of(_Joint(model, args, kwargs))


def _is_circular(law: Any) -> bool:
    """torch gives such a law the whole line as its support."""
    while hasattr(law, "base_dist") and not hasattr(law, "transforms"):
        law = law.base_dist
    return any("VonMises" in kind.__name__ and "3D" not in kind.__name__ for kind in type(law).mro())


class _Observed(NamedTuple):
    law: Any
    value: torch.Tensor
    log_likelihood: torch.Tensor


class _Run:
    """One run of a model at unconstrained values. Each site is constrained by the support that it has in this run.

    `latent` gives a site's value from its name, its shape, and its least value if it is an integer.
    """

    def __init__(
        self,
        latent: Callable[[str, tuple[int, ...], Any], torch.Tensor],
        constants: dict[str, Any],
        without_jacobian: Entries,
    ) -> None:
        self._latent, self._constants, self._without_jacobian = latent, constants, without_jacobian
        self.masks: dict[str, Masks] = {}
        self.point: dict[str, torch.Tensor] = {}
        self.values: dict[str, torch.Tensor] = {}
        self.observed: dict[str, _Observed] = {}
        self.terms: list[torch.Tensor] = []
        self.ends: dict[str, tuple[Any, Any]] = {}
        self.angles: list[str] = []

    @property
    def log_prob(self) -> torch.Tensor:
        return sum((term.sum() for term in self.terms), torch.zeros(()))

    @property
    def flat_terms(self) -> torch.Tensor:
        return torch.cat([term.reshape(-1) for term in self.terms])

    def through(self, model: Callable[[], Any]) -> "_Run":
        self._pyro = import_pyro()
        handler = self._pyro.poutine.messenger.Messenger()
        handler._pyro_sample, handler._pyro_post_sample = self._before_sample, self._after_sample
        handler._pyro_param, handler._pyro_post_param = self._before_param, self._after_param
        with handler:
            model()
        return self

    def _before_sample(self, site: Site) -> None:
        name, law = site["name"], site["fn"]
        if site["value"] is not None:
            return
        if self._pyro.poutine.util.site_is_subsample(site):
            if law.subsample_size is not None and law.subsample_size < law.size:
                raise subsampling_error(name)
            return
        if isinstance(law, self._pyro.distributions.Delta):
            site["value"] = law.v
            return
        if name in self.point:
            raise TargetError(f"the model samples {name!r} twice; give each site its own name")
        try:
            transform = biject_to(constraints.real if law.support.is_discrete else law.support)
        except NotImplementedError as error:
            raise TargetError(
                f"Pyro has no unconstrained coordinates for {name!r}, whose support is {law.support}; "
                "build it from other variables, such as a covariance from LKJCholesky and scales"
            ) from error
        sample_shape = site["args"][0] if site["args"] else site["kwargs"].get("sample_shape", ())
        batch_shape = (*sample_shape, *law.batch_shape)
        if observed_twin(name, self.masks) is not None and isinstance(site["mask"], torch.Tensor):
            # Without a plate, all the missing entries would share one value.
            batch_shape = torch.broadcast_shapes(batch_shape, site["mask"].shape)
        shape = transform.inverse_shape((*batch_shape, *law.event_shape))
        if law.support.is_discrete:
            self.ends[name] = integer_ends(name, law)
            free = self.point[name] = self._latent(name, tuple(shape), self.ends[name][0])
            site["value"] = (
                free.long() if isinstance(innermost(law), torch.distributions.Categorical) else free.detach()
            )
            return
        if _is_circular(law):
            self.angles.append(name)
        free = self.point[name] = self._latent(name, tuple(shape), None)
        site["value"] = transform(free)
        while isinstance(transform, IndependentTransform):
            transform = transform.base_transform
        terms = transform.log_abs_det_jacobian(free, site["value"])
        if name in self._without_jacobian:
            dropped = self._without_jacobian[name]
            terms = torch.where(torch.as_tensor(dropped.all(tuple(range(terms.ndim, dropped.ndim)))), 0.0, terms)
        self.terms.append(terms)

    def _after_sample(self, site: Site) -> None:
        name, law, value = site["name"], site["fn"], site["value"]
        if self._pyro.poutine.util.site_is_subsample(site):
            return
        if name in self.point or isinstance(innermost(law), self._pyro.distributions.Delta):
            self.values[name] = value
        masks = self.masks[name] = masks_of(law)
        if site["mask"] is not None:
            masks.append((site["mask"], len(law.event_shape)))
        if site["is_observed"]:
            for mask, event_ndim in arrays_among(masks):
                value = torch.where(mask.reshape(mask.shape + (1,) * event_ndim), value, feasible_value(law, value))
        laws, terms = self._pyro.distributions, law.log_prob(value)
        if site["is_observed"] and not isinstance(innermost(law), laws.Delta | laws.Unit):
            self.observed[name] = _Observed(law, site["value"], terms)
        if (
            isinstance(law, torch.distributions.Independent)
            and site["mask"] is None
            and self.ends
            and not torch.is_tensor(site["scale"])
        ):
            terms = law.base_dist.log_prob(value)
        self.terms.append(laws.util.scale_and_mask(terms, site["scale"], site["mask"]))

    def _before_param(self, site: Site) -> None:
        if site["name"] in self._constants:
            site["value"] = self._constants[site["name"]]

    def _after_param(self, site: Site) -> None:
        if site["name"] not in self._constants:
            self._constants[site["name"]] = site["value"].detach().clone()


class _Joint:
    """A model with its arguments, as functions of NumPy batches."""

    differentiable = True

    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        self._constants: dict[str, Any] = {}
        self._without_jacobian: Entries = {}
        store = import_pyro().get_param_store()
        with torch.random.fork_rng(devices=[]), store.scope(store.get_state()):
            first = self._first_run()
            self.layout = Layout({name: tuple(free.shape) for name, free in first.point.items()})
            self.shapes = {name: tuple(value.shape) for name, value in first.values.items()}
            self.masks = first.masks
            point = torch.cat([free.reshape(-1) for free in first.point.values()])
            self.integers, self.angles = list(first.ends), first.angles
            self.start, self._count = (
                self.layout.columns({name: first.point[name] for name in first.ends}),
                len(first.flat_terms),
            )
            with double_precision(validate=False):
                with torch.enable_grad(), MemoryCounter() as counter:
                    log_p = self._run(point.clone().requires_grad_()).log_prob
                if not torch.isclose(log_p, self._run(point).log_prob, 1e-12, 0, equal_nan=True):
                    raise TargetError("the model's log density is random; draw every random value with pyro.sample")
        self._rows = rows_within_memory(counter.bytes, _MOST_ROWS)
        try:
            self._both(point.expand(2, -1).numpy())
        except Exception as error:  # whatever stops vmap; a true fault is raised below
            self._rows = 1
            self._both(point[None].numpy())
            warn_of_loop(error, "use torch.where for branches, and torch.stack for writes into a tensor")

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return in_pieces(lambda piece: self._map(lambda run: [run.log_prob], piece), x, self._rows, [()])[0]

    def log_prob_and_score(self, x: np.ndarray) -> Arrays:
        return in_pieces(self._both, x, self._rows, [(), (self.layout.dim,)])

    def terms(self, x: np.ndarray) -> Arrays:
        return in_pieces(lambda piece: self._map(lambda run: [run.flat_terms], piece), x, self._rows, [(self._count,)])

    def weighted_score(self, rows: np.ndarray) -> Arrays:
        def of_piece(piece: np.ndarray) -> Arrays:
            return self._both(*np.hsplit(piece, [self.layout.dim]))[1:]

        return in_pieces(of_piece, rows, self._rows, [(self.layout.dim,)])

    def ends(self, point: np.ndarray) -> dict[str, tuple[Any, Any]]:
        with double_precision(validate=False), torch.no_grad():
            return self._run(torch.tensor(point)).ends

    def values(self, x: np.ndarray) -> Arrays:
        def of_piece(piece: np.ndarray) -> Arrays:
            return self._map(lambda run: [run.values[name] for name in self.shapes], piece)

        return in_pieces(of_piece, x, self._rows, list(self.shapes.values()))

    def drop_jacobian(self, entries: Entries) -> None:
        self._without_jacobian = entries

    def observations(self, point: np.ndarray) -> dict[str, Seen]:
        with double_precision(validate=False), torch.no_grad():
            run = self._run(torch.tensor(point))
        return {name: Seen.of(site.law, site.value.detach(), run.masks[name]) for name, site in run.observed.items()}

    def log_likelihood(self, x: np.ndarray, sites: Mapping[str, Seen]) -> Arrays:
        return self._read(x, sites, lambda site, seen: site.log_likelihood.expand(seen.counted.shape))

    def predictive(self, x: np.ndarray, sites: Mapping[str, Seen], rng: np.random.Generator) -> Arrays:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(int(rng.integers(2**63)))
            return self._read(x, sites, lambda site, seen: site.law.expand(seen.counted.shape).sample(seen.repeats))

    def _read(self, x: np.ndarray, sites: Mapping[str, Seen], read: Callable[[_Observed, Seen], Any]) -> Arrays:
        def at(point: Any) -> Arrays:
            observed = self._run(point).observed
            return [read(observed[name], seen) for name, seen in sites.items()]

        with double_precision(validate=False), torch.no_grad():
            points = torch.tensor(x)
            try:
                pieces = [torch.vmap(at, randomness="different")(points[r]) for r in chunks(len(x), 1, self._rows)]
            except RuntimeError:  # vmap lacks many of torch's samplers; a true fault is raised again by the loop
                return point_by_point(at)(points)  # type: ignore[arg-type]
        return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]

    def _map(self, read: Callable[[_Run], Sequence[torch.Tensor]], x: np.ndarray) -> Arrays:
        with double_precision(validate=False), torch.no_grad():
            return [column.detach().numpy() for column in self._batch(read, torch.tensor(x))]

    def _both(self, x: np.ndarray, weights: np.ndarray | None = None) -> Arrays:
        with double_precision(validate=False), torch.enable_grad():
            points = torch.tensor(x, requires_grad=True)
            (log_p,) = self._batch(lambda run: [run.log_prob if weights is None else run.flat_terms], points)
            if weights is not None:
                log_p = log_p.where(torch.tensor(weights > 0), 0.0) * torch.tensor(weights)
            if not log_p.requires_grad:
                return [log_p.numpy(), np.zeros_like(x)]
            (score,) = torch.autograd.grad(log_p.sum(), points, materialize_grads=True)
            return [log_p.detach().numpy(), score.numpy()]

    def _batch(self, read: Callable[[_Run], Sequence[torch.Tensor]], points: torch.Tensor) -> Sequence[torch.Tensor]:
        if len(points) == 1:
            return [value[None] for value in read(self._run(points[0]))]
        return torch.vmap(lambda point: read(self._run(point)))(points)

    def _run(self, point: torch.Tensor) -> _Run:
        parts = self.layout.split(point)

        def latent(name: str, shape: tuple[int, ...], least: Any) -> torch.Tensor:
            if self.layout.shapes.get(name) != shape:
                raise TargetError(f"the variable {name!r} appears or changes shape at some points; {_FIXED}")
            return parts.pop(name)

        run = _Run(latent, self._constants, self._without_jacobian).through(self._call)
        if parts:
            raise TargetError(f"the variable {next(iter(parts))!r} is missing at some points; {_FIXED}")
        return run

    def _first_run(self) -> _Run:
        """Run under the user's validation, so that data outside a support are found here."""
        rng, radius, errors = np.random.default_rng(0), 0, []

        def latent(name: str, shape: tuple[int, ...], least: Any) -> torch.Tensor:
            value = torch.tensor(rng.uniform(-radius, radius, shape))
            return value if least is None else torch.zeros_like(value) + least

        for radius in _RADII:  # noqa: B007
            run = _Run(latent, self._constants, self._without_jacobian)
            try:
                with double_precision(validate=True):
                    return run.through(self._call)
            except QtnviError:
                raise
            except ValueError as error:
                if run.ends:  # data may be impossible at an integer's least value
                    with double_precision(validate=False):
                        return _Run(latent, self._constants, self._without_jacobian).through(self._call)
                errors.append(error)
        reason = str(errors[0]).splitlines()[0]
        raise TargetError(f"the model failed at every point tried ({reason}); check it and its data") from errors[0]

    def _call(self) -> None:
        self._model(*self._args, **self._kwargs)
