"""Pyro models as targets."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.distributions import biject_to, constraints

from qtnvi.errors import InputError, QtnviError, TargetError
from qtnvi.interop.layout import Layout, discrete_latent, subsampled
from qtnvi.interop.model import ModelTarget, Parameters
from qtnvi.interop.rows import Arrays, in_pieces, warn_of_loop
from qtnvi.interop.torch_settings import double_precision, import_pyro

Site = dict[str, Any]

_MOST_ENTRIES = 2**21
"""Points times terms of the log density in one call, which bounds the memory."""
_RADII = (0, *[2] * 8, *[5] * 8, *[20] * 8)
"""How far from the origin to look for a first point at which the model is valid."""
_FIXED = "the model must have the same latent variables, with the same shapes, at every point"


def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> ModelTarget:
    """Return the posterior of `model(*args, **kwargs)`, in Pyro's unconstrained coordinates.

    The model runs in float64 under `torch.vmap`, or point by point if it branches on a latent value.
    Each `pyro.param` is held at its present value.
    """
    if not callable(model):
        raise InputError(f"from_pyro takes a model function and then its arguments, not {model!r}")
    joint = _Joint(model, args, kwargs)
    return ModelTarget(
        Parameters(joint.constrain),
        log_prob=joint.log_prob,
        score=joint.score,
        dim=joint.layout.dim,
        names=joint.layout.names,
        backend="numpy",
    )


class _Run:
    """One run of a model at unconstrained values. Each site is constrained by the support that it has in this run."""

    def __init__(self, latent: Callable[[str, tuple[int, ...]], torch.Tensor], constants: dict[str, Any]) -> None:
        self._latent, self._constants = latent, constants
        self.point: dict[str, torch.Tensor] = {}
        self.values: dict[str, torch.Tensor] = {}
        self.log_prob, self.terms = torch.zeros(()), 0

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
                raise subsampled(name)
            return
        if isinstance(law, self._pyro.distributions.Delta):
            site["value"] = law.v
            return
        if name in self.point:
            raise TargetError(f"the model samples {name!r} twice; give each site its own name")
        if law.support.is_discrete:
            raise discrete_latent(name)
        try:
            transform = biject_to(law.support)
        except NotImplementedError as error:
            raise TargetError(
                f"Pyro has no unconstrained coordinates for {name!r}, whose support is {law.support}; "
                "build it from other variables, such as a covariance from LKJCholesky and scales"
            ) from error
        sample_shape = site["args"][0] if site["args"] else site["kwargs"].get("sample_shape", ())
        shape = transform.inverse_shape((*sample_shape, *law.batch_shape, *law.event_shape))
        free = self.point[name] = self._latent(name, tuple(shape))
        site["value"] = transform(free)
        self.log_prob = self.log_prob + transform.log_abs_det_jacobian(free, site["value"]).sum()

    def _after_sample(self, site: Site) -> None:
        name, law, value = site["name"], site["fn"], site["value"]
        if self._pyro.poutine.util.site_is_subsample(site):
            return
        if name in self.point or isinstance(_innermost(law), self._pyro.distributions.Delta):
            self.values[name] = value
        terms = law.log_prob(value)
        if site["is_observed"] and _has_moving_bound(law):  # without validation, torch ignores the support
            terms = torch.where(law.support.check(value), terms, -torch.inf)
        terms = self._pyro.distributions.util.scale_and_mask(terms, site["scale"], site["mask"])
        self.log_prob, self.terms = self.log_prob + terms.sum(), self.terms + max(terms.numel(), value.numel())

    def _before_param(self, site: Site) -> None:
        if site["name"] in self._constants:
            site["value"] = self._constants[site["name"]]

    def _after_param(self, site: Site) -> None:
        if site["name"] not in self._constants:
            self._constants[site["name"]] = site["value"].detach().clone()


class _Joint:
    """A model with its arguments, as functions of NumPy batches."""

    def __init__(self, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        self._constants: dict[str, Any] = {}
        store = import_pyro().get_param_store()
        with torch.random.fork_rng(devices=[]), store.scope(store.get_state()):
            first = self._first_run()
            self.layout = Layout({name: tuple(free.shape) for name, free in first.point.items()})
            self._shapes = {name: tuple(value.shape) for name, value in first.values.items()}
            point = torch.cat([free.reshape(-1) for free in first.point.values()])
            with double_precision(validate=False):
                if not torch.isclose(self._run(point).log_prob, self._run(point).log_prob, 1e-12, 0, equal_nan=True):
                    raise TargetError("the model's log density is random; draw every random value with pyro.sample")
        self._rows = max(1, _MOST_ENTRIES // max(first.terms, 1))
        try:
            self._scores(point.expand(2, -1).numpy())
        except Exception as error:  # whatever stops vmap; a true fault is raised below
            self._rows = 1
            self._scores(point[None].numpy())
            warn_of_loop(error, "use torch.where for branches, and torch.stack for writes into a tensor")

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return in_pieces(lambda piece: self._map(lambda run: [run.log_prob], piece), x, self._rows, [()])[0]

    def score(self, x: np.ndarray) -> np.ndarray:
        return in_pieces(self._scores, x, self._rows, [(self.layout.dim,)])[0]

    def constrain(self, x: np.ndarray) -> dict[str, np.ndarray]:
        def values(piece: np.ndarray) -> Arrays:
            return self._map(lambda run: [run.values[name] for name in self._shapes], piece)

        return dict(zip(self._shapes, in_pieces(values, x, self._rows, list(self._shapes.values())), strict=True))

    def _map(self, read: Callable[[_Run], Sequence[torch.Tensor]], x: np.ndarray) -> Arrays:
        with double_precision(validate=False), torch.no_grad():
            return [column.detach().numpy() for column in self._batch(read, torch.tensor(x))]

    def _scores(self, x: np.ndarray) -> Arrays:
        with double_precision(validate=False), torch.enable_grad():
            points = torch.tensor(x, requires_grad=True)
            total = self._batch(lambda run: [run.log_prob], points)[0].sum()
            if not total.requires_grad:
                return [np.zeros_like(x)]
            return [torch.autograd.grad(total, points, materialize_grads=True)[0].numpy()]

    def _batch(self, read: Callable[[_Run], Sequence[torch.Tensor]], points: torch.Tensor) -> Sequence[torch.Tensor]:
        if len(points) == 1:
            return [value[None] for value in read(self._run(points[0]))]
        return torch.vmap(lambda point: read(self._run(point)))(points)

    def _run(self, point: torch.Tensor) -> _Run:
        parts = self.layout.split(point)

        def latent(name: str, shape: tuple[int, ...]) -> torch.Tensor:
            if self.layout.shapes.get(name) != shape:
                raise TargetError(f"the variable {name!r} appears or changes shape at some points; {_FIXED}")
            return parts.pop(name)

        run = _Run(latent, self._constants).through(self._call)
        if parts:
            raise TargetError(f"the variable {next(iter(parts))!r} is missing at some points; {_FIXED}")
        return run

    def _first_run(self) -> _Run:
        """Run under the user's validation, so that data outside a support are found here."""
        rng, radius, errors = np.random.default_rng(0), 0, []

        def latent(name: str, shape: tuple[int, ...]) -> torch.Tensor:
            return torch.tensor(rng.uniform(-radius, radius, shape))

        for radius in _RADII:  # noqa: B007
            try:
                with double_precision(validate=True):
                    return _Run(latent, self._constants).through(self._call)
            except QtnviError:
                raise
            except ValueError as error:
                errors.append(error)
        reason = str(errors[0]).splitlines()[0]
        raise TargetError(f"the model failed at every point tried ({reason}); check it and its data") from errors[0]

    def _call(self) -> None:
        self._model(*self._args, **self._kwargs)


def _innermost(law: Any) -> Any:
    return _innermost(law.base_dist) if hasattr(law, "base_dist") else law


def _has_moving_bound(law: Any) -> bool:
    """Whether the support is set by a parameter, as a Pareto's is. A masked law's data may lie anywhere."""
    if hasattr(law, "_mask"):
        return False
    try:
        support = law.support
    except NotImplementedError:
        return False
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return any(isinstance(getattr(support, end, None), torch.Tensor) for end in ("lower_bound", "upper_bound"))
