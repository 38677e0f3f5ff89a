"""Goes on until the draws have an effective size: by plain weights if they will do, and else by Markov chains."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from qtnvi.correction import plain
from qtnvi.correction.evidence import Evidence, evidence_of
from qtnvi.correction.families import batches_of
from qtnvi.correction.path import Path
from qtnvi.correction.sampler import Guide, start_chains
from qtnvi.density.sample import Sample
from qtnvi.numerics.chains import SETTINGS as CHAINS
from qtnvi.numerics.chains import Chains, run_window
from qtnvi.resources import require_memory
from qtnvi.targets.oracle import OUT_OF_BUDGET
from qtnvi.targets.view import View


class Settings(NamedTuple):
    evaluations_a_draw: int = 2000  # the default budget, for each effective draw
    least_budget: int = 1_000_000
    fewest: int = 400  # effective draws, with fewer of which R-hat says too little
    draws_a_chain: int = 128  # effective ones, past which more chains serve as well as longer ones
    broken_share: float = 0.01  # of the steps that may meet a NaN, since a few diverge far from the mass


SETTINGS = Settings()


class Correction(NamedTuple):
    sample: Sample
    pareto_k: float
    """Of the plain weights, whether or not they were used."""
    sound: bool
    """False if the budget left only plain weights that cannot be trusted, or chains that have not converged."""
    chains: Chains | None = None
    broken_at: np.ndarray | None = None
    """A point of the user's, beside the mass, where the target gives no number."""
    kl: float = math.inf
    """The most that the chains' draws allow for KL(p, q). Plain ones that show too little are not `sound`."""


def default_budget(ess: int) -> int:
    return max(SETTINGS.evaluations_a_draw * ess, SETTINGS.least_budget)


def correct(path: Path, ess: int, known_kl: float, rng: np.random.Generator) -> Correction:
    """Return draws with the effective size `ess`, or the best that the oracle's limit allows."""
    with np.errstate(all="ignore"):
        weighing = plain.weigh(path, ess, known_kl, rng)
        found = Correction(weighing.sample, weighing.pareto_k, weighing.sound)
        if weighing.sound and weighing.sample.ess >= ess:
            return found
        view, chains, evidence = path.view.at(path.view.coordinates.opening), None, Evidence()
        guide, wanted = Guide(path.state, path.view.coordinates.after(view.coordinates)), max(ess, SETTINGS.fewest)
        count = max(CHAINS.chains, ess // SETTINGS.draws_a_chain)
        require_memory(40 * count * CHAINS.most_kept * view.dim, f"holding {count} chains", "lower ess")
        with contextlib.suppress(*OUT_OF_BUDGET):
            chains = start_chains(view, guide.maps.to_user(weighing.points.z), weighing.points.log_ratio, rng, count)
            while chains is not None and not (chains.ess >= wanted and chains.have_converged):
                chains = run_window(chains, view, guide.frames, rng, guide)
            evidence = evidence if chains is None else evidence_of(chains, view, True, rng)
        if chains is None or chains.ess <= (weighing.sample.ess if weighing.sound else 0):
            return found
        kl = (chains.draws.log_p - guide.log_density(chains.draws.points)).mean() - evidence.log_value
        is_broken = chains.breaks > SETTINGS.broken_share * chains.evaluations
        return Correction(
            sample_of(chains, view, evidence),
            weighing.pareto_k,
            chains.have_converged and math.isfinite(evidence.error),
            chains,
            view.coordinates.to_user(chains.broken[None])[0] if is_broken and chains.broken is not None else None,
            float(np.nan_to_num(kl + 2 * evidence.error, nan=np.inf)),
        )


def sample_of(chains: Chains, view: View, evidence: Evidence) -> Sample:
    """Return the chains' draws in the user's variables."""
    x = view.coordinates.rounded_inwards(view.coordinates.to_user(chains.draws.points))
    weights, families = np.full(len(x), 1 / len(x)), batches_of(len(x), len(chains.now))
    return Sample(x, weights, min(chains.ess, len(x)), *evidence, families)
