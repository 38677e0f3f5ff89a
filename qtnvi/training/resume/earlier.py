"""An earlier fit as the start of a new one, and as the mark that the new one must beat."""

from dataclasses import replace

import networkx as nx
import numpy as np
from scipy.special import logsumexp, softmax

from qtnvi.basis.maps import Affine, Bounds, Coordinates
from qtnvi.density.evaluate import log_density, log_density_and_score
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.density.storage import Parts
from qtnvi.errors import InputError
from qtnvi.targets.agreement import require_agreement
from qtnvi.targets.view import View
from qtnvi.training.candidate import KL_PER_LOST_WEIGHT, TOLERANCE_MET, UNCHECKED, Candidate, missed
from qtnvi.training.monitor import Monitor
from qtnvi.variables import as_tensor

_DRAWS, _SCORED_DRAWS = 8000, 1000
_FEWEST_EFFECTIVE = 20
_FARTHEST = 1e50


def require_match(view: View, earlier: Parts) -> None:
    """Refuse a density that is not over the target's own variables."""
    _, coordinates, variables, _ = earlier
    if variables.names != view.variables.names:
        pairs = zip(variables.names, view.variables.names, strict=False)
        found = next((f"has {a!r} where the target has {b!r}" for a, b in pairs if a != b), "")
        if len(variables) != view.dim:
            found = f"has {len(variables)} variables, and the target has {view.dim}"
        raise InputError(f"start {found}; give a fit of this target, and not a marginal or a conditional of one")
    has, wanted = bounds_of(coordinates, view.dim), bounds_of(view.coordinates, view.dim)
    for d in np.flatnonzero((has != wanted).any(1))[:1]:
        raise InputError(
            f"the bounds of {variables.names[d]!r} are {tuple(has[d].tolist())} in start, and "
            f"{tuple(wanted[d].tolist())} in the target; give a fit with the same bounds"
        )


def adopted(view: View, earlier: Parts, rng: np.random.Generator, monitor: Monitor) -> Candidate:
    """Judge an earlier fit on this target. What its own report held against it, and draws do not show, still holds."""
    state, coordinates, _, report = earlier
    monitor.begin("start")
    lost = (report.kl or 0.0) / KL_PER_LOST_WEIGHT
    found = Candidate(
        replace(view, coordinates=coordinates), state, nx.empty_graph(view.dim), report.topology, lost=lost
    )
    found = found.assessed(state, rng, thorough=True)
    assert found.quality is not None
    x = _inner(view, found).to_user(found.quality.points)
    require_agreement(view, np.median(x, 0), 0.1 * x.std(0), rng)
    monitor.record("start", "an earlier fit", **found.quality.figures())
    if found.quality.problems(found.error):
        return found
    return replace(found, doubts=tuple(problem for problem in report.problems if problem != UNCHECKED))


def no_worse(
    view: View, result: Candidate, earlier: Candidate, tolerance: float, rng: np.random.Generator, monitor: Monitor
) -> Candidate:
    """Return the result if it is clearly nearer the target than the fit that it began from, and else that fit."""
    if result.state is earlier.state:
        return result
    monitor.begin("compare")
    better = (_lower_kl if view.has_log_prob else _lower_fisher)(view, result, earlier, rng)
    monitor.record("compare", "better than the start" if better else "no better than the start, which is kept")
    if better:
        return result
    limit = "nothing better than the start was found"
    return replace(
        earlier,
        topology=f"the start's, since the new fit was no better: {earlier.topology}",
        stop_reason=TOLERANCE_MET if earlier.error < tolerance else missed(tolerance, limit),
    )


def _lower_kl(view: View, new: Candidate, old: Candidate, rng: np.random.Generator) -> bool:
    """Estimate KL(p, old) - KL(p, new) = E_p log(new / old), and ask that it be two standard errors above zero.

    The draws come from a mixture m of the two and of each dilated, which reaches tails that both lack.
    E_m (new - old) / m is zero, and taking it off cancels the noise of first order. If both are so poor
    that few draws carry the weight p / m, their ELBOs decide.
    """
    count = min(_DRAWS, max(400_000 // view.dim, 1000))
    parts = [(found, _inner(view, found), draw(found.state, count, rng)) for found in (new, old)]
    dilation = np.full(view.dim, 1 + 1.2 / np.sqrt(view.dim))
    parts += [(found, inner.then(Affine(np.median(z, 0) * (1 - dilation), dilation)), z) for found, inner, z in parts]
    x = np.concatenate([inner.to_user(z) for _, inner, z in parts])
    log_p, log_q = view.log_prob(x), np.array([_log_q(found.state, inner, x) for found, inner, _ in parts])
    log_p, log_m = np.where(log_p < np.inf, log_p, -np.inf), logsumexp(log_q, axis=0, b=1 / len(parts))
    if np.isfinite(log_p).any():
        weights, gains = softmax(log_p - log_m), np.clip(log_q[0] - log_q[1], -1e3, 1e3)
        if 1 / (weights @ weights) > _FEWEST_EFFECTIVE:
            terms = weights * (gains - weights @ gains) + np.diff(np.exp(log_q[:2] - log_m), axis=0)[0] / len(x)
            error = np.linalg.norm(terms.reshape(2, -1).sum(0))  # a draw and its dilation are one observation
            return bool(weights @ gains + terms.sum() > 2 * error)
    elbos = np.maximum(log_p - log_q, -1e100).reshape(len(parts), len(parts), -1).mean(-1).diagonal()
    return bool(elbos[0] > elbos[1])


def _lower_fisher(view: View, new: Candidate, old: Candidate, rng: np.random.Generator) -> bool:
    """Compare the scores' errors on draws from both, so that neither gains by leaving a region out."""
    x = np.concatenate([_inner(view, found).to_user(draw(found.state, _SCORED_DRAWS, rng)) for found in (new, old)])
    score = view.score(x)
    x, score = x[(usable := (np.abs(score) < 1e100).all(-1))], score[usable]
    if not len(x):
        return False
    typical = np.maximum(np.quantile(np.abs(score), 0.68, axis=0), 1e-100)

    def divergence(found: Candidate) -> float:
        own = _inner(view, found).pull_back(
            x, lambda z: log_density_and_score(found.state, z.clip(-_FARTHEST, _FARTHEST))[1]
        )
        errors = (np.fmin(np.abs(own - score) / typical, 1e100) ** 2).sum(-1)
        return float(np.minimum(errors, np.quantile(errors, 0.98)).mean())  # the rest are beside zeros of the amplitude

    return divergence(new) < 0.95 * divergence(old)


def _log_q(state: State, coordinates: Coordinates, x: np.ndarray) -> np.ndarray:
    z, log_det = coordinates.forward(as_tensor(x))
    return np.fmax(log_density(state, z.numpy().clip(-_FARTHEST, _FARTHEST)) + log_det.numpy(), -1e100)


def _inner(view: View, found: Candidate) -> Coordinates:
    return found.view.coordinates.after(view.coordinates)


def bounds_of(coordinates: Coordinates, dim: int) -> np.ndarray:
    """Return each variable's bounds: (dim, 2)."""
    for step in coordinates.maps[:1]:
        if isinstance(step, Bounds):
            return np.column_stack([step.lower, step.upper])
    return np.tile([-np.inf, np.inf], (dim, 1))
