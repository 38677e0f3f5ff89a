"""What a fit says about itself."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, get_args, get_origin

from qtnvi.display import card, fold_out, printable, table

DERIVED = ("marginal", "conditional")
"""The names of the stages that come after a fit."""
UNJUDGED = "it has not been judged, which q.check(target) does"
FAILED = "none, since the chains failed their checks"
"""How the note of the stage "corrected" begins if its chains are not to be trusted."""
FAULTS = ("shape", "prior", "mass")
"""What may be wrong with a fit, the mildest first. Corrected draws mend its shape. They mend the error of a prior that
is a fit only if their target does without that prior, and they do not reach mass that lies apart from the fit's."""
_FAULTS_IN_OLD_FILES = {"prior": ("its prior",), "mass": ("the search found mass", "the target's mass runs past")}
"""Versions 1 and 2 of the format hold only the words of their problems."""
_OPTIONAL: dict[str, Any] = dict.fromkeys(("effective_share", "mean_shift", "log_evidence_error"))
_OPTIONAL |= {"undetermined_means": [], "undetermined_sds": [], "_dependence": "", "_given": "", "_unconstrained": []}
"""The fields that a file may lack, and what they are then."""
_MOST_NAMES = 6


@dataclass(frozen=True)
class Stage:
    """One step of a fit. Its figures are None where it made no density, or none was measured."""

    name: str
    seconds: float
    note: str = ""
    fisher: float | None = None
    elbo: float | None = None
    kl: float | None = None
    losses: tuple[float, ...] = field(default=(), repr=False)
    """The loss at each step, for a stage that trains."""


@dataclass(frozen=True)
class Report:
    """How good a fit is, judged on fresh draws from it. All that needs log p is None with a score alone."""

    reliable: bool
    stop_reason: str
    fisher: float
    """E_q |score of q - score of p|^2, in the user's coordinates with any bounds opened."""
    elbo: float | None
    log_evidence: float | None
    """log ∫ p, by importance sampling."""
    pareto_k: float | None
    """The tail shape of the importance weights p / q."""
    kl: float | None
    """An estimate of KL(p || q), in nats. For a poor fit it errs low."""
    problems: tuple[str, ...]
    """Why the fit is not reliable."""
    topology: str
    """Which ansatz was used, and why."""
    evaluations: int
    """Points at which the target's log density or score was asked for."""
    stages: tuple[Stage, ...]
    effective_share: float | None = None
    """The effective sample size of importance-corrected draws, as a share of their number."""
    mean_shift: float | None = None
    """The most that this correction moves a variable's mean beyond its Monte Carlo noise, in that variable's sds."""
    log_evidence_error: float | None = None
    """The standard error of `log_evidence`, allowing for the weights' tail and for mass that is known to be missed."""
    undetermined_means: tuple[str, ...] = ()
    """The variables whose mean rests on a tail beyond what the fit has seen. It may not exist."""
    undetermined_sds: tuple[str, ...] = ()
    """The same for the sd. Quantiles are not affected."""
    _fault: str = field(default="shape", repr=False)
    """The worst of `FAULTS` among the problems."""
    _dependence: str = field(default="", repr=False)
    """How much of it is the network's, and how much the maps'."""
    _given: str = field(default="", repr=False)
    """What a conditional is given."""
    _unconstrained: tuple[str, ...] = field(default=(), repr=False)
    """The variables that are named like a model's parameters, and are their unconstrained values."""

    @classmethod
    def _unjudged(cls, topology: str) -> "Report":
        return cls(False, "not fitted", math.nan, None, None, None, None, (UNJUDGED,), topology, 0, ())

    @property
    def seconds(self) -> float:
        """The time that the fit took."""
        return sum(stage.seconds for stage in self.stages)

    def _rows(self) -> list[tuple[str, str]]:
        """Return it as labelled text: what a statistician needs, then the accuracy, and last the network."""
        query, notes = self.stages[-1].name if self.stages else "", dict[str, list[str]]()
        for stage in self.stages:
            notes.setdefault(stage.name, []).append(stage.note)
        is_derived, verdict = (
            query in DERIVED,
            "reliable" if self.reliable else "NOT reliable: " + "; ".join(self.problems),
        )
        rows = [
            ("verdict", verdict),
            ("what next", self._advice()),
            ("given", self._given),
            (f"this {query}", self.stages[-1].note if is_derived else ""),
            ("figures below", f"are of the fit that this {query} came from" * is_derived),
            ("log evidence", self._evidence(notes.get("check", []))),
            ("cost", f"{self.seconds:.2f} s, {self.evaluations:,} evaluations of the target"),
            ("undetermined means", list_names(self.undetermined_means)),
            ("undetermined sds", list_names(self.undetermined_sds)),
            *(("inferred support", note) for note in notes.get("support", ())),
            *(("corrected draws", note) for note in notes.get("corrected", ())),
            *self._accuracy(),
            ("stop reason", self.stop_reason),
            *(("setback", note) for note in notes.get("breakdown", ()) if self.reliable),
            ("topology", self.topology),
            ("dependence", self._dependence),
        ]
        return [(label, text) for label, text in rows if text]

    def _advice(self) -> str:
        chains = [stage.note for stage in self.stages if stage.name == "corrected"]
        if self.reliable:
            doubts = self.undetermined_means or self.undetermined_sds
            return "use it" + ", with quantiles in place of the undetermined moments below" * bool(doubts)
        if self.problems == (UNJUDGED,):
            return "run q.check(target)"
        if self._fault == "prior":
            return "fit all the data at once, or start from a better fit as the prior"
        if self._fault == "mass":
            return 'do not use it; try search="wide", or mend the model as the verdict suggests'
        if chains and not chains[-1].startswith(FAILED):
            return "use q.summary() and q.corrected, which are from Markov chains that passed their checks"
        if chains:
            return "reparameterise the model, or give it firmer priors; Markov chains failed too"
        if self.stop_reason.startswith("hit the"):
            return "raise the budget, and go on with start=q"
        return f"{'give the target a log density, and ' * (self.kl is None)}try q.importance(target, ess=1000)"

    def _evidence(self, notes: list[str]) -> str:
        if self.log_evidence is None:
            return ""
        error = "" if self.log_evidence_error is None else f" +- {max(self.log_evidence_error, 1e-4):.4f}"
        return ", ".join([f"{self.log_evidence:.4f}{error}", *dict.fromkeys(filter(None, notes))])

    def _accuracy(self) -> list[tuple[str, str]]:
        """The Fisher divergence is in the variables' units and rests on the tails, so it is shown only with no KL."""
        if self.kl is None:
            return [("Fisher divergence", "" if math.isnan(self.fisher) else f"{self.fisher:.3g}")]
        rows = [("estimated KL", f"{self.kl:.2g} nats from the target")]
        if self.mean_shift is not None:
            shift = f"up to {self.mean_shift:.2g} sd" if self.mean_shift else "none"
            rows.append(("error of the means", f"{shift} that importance weights can tell from noise"))
        if self.effective_share is not None:
            rows.append(("effective share", f"{self.effective_share:.1%} of importance-corrected draws"))
        if self.pareto_k is not None:
            is_harmless = self.reliable and self.pareto_k > 0.7
            rows.append(("Pareto k", f"{self.pareto_k:.2f}{', which alone is no fault at this KL' * is_harmless}"))
        return rows

    def __repr__(self) -> str:
        return "\n".join(f"{label:<18} {printable(text)}" for label, text in self._rows())

    def _repr_html_(self) -> str:
        stages = [
            (s.name, f"{s.seconds:.2f}", *("" if x is None else f"{x:.3g}" for x in (s.kl, s.fisher)), s.note)
            for s in self.stages
        ]
        header = "stage", "seconds", "KL", "Fisher", "note"
        return card("Report", table(self._rows()), fold_out(f"{len(stages)} stages", table(stages, header)))


def list_names(names: Sequence[str]) -> str:
    """Return the first few names, and how many more there are."""
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def worst_fault(faults: Iterable[str]) -> str:
    return max(faults, key=FAULTS.index, default=FAULTS[0])


def decode_report(saved: dict[str, Any]) -> Report:
    """Undo `dataclasses.asdict` and a trip through JSON."""
    if isinstance(saved, dict):
        problems = str(saved.get("problems"))
        faults = [fault for fault, signs in _FAULTS_IN_OLD_FILES.items() if any(sign in problems for sign in signs)]
        saved = _OPTIONAL | {"_fault": worst_fault(faults)} | saved
        if saved["_fault"] not in FAULTS:
            raise ValueError(f"its report has the unknown fault {saved['_fault']!r}")
    return _decode(saved, Report, "report")


def _decode(value: Any, kind: Any, name: str) -> Any:
    """Return a value from JSON as the type that its field declares."""
    if kind in (Report, Stage) and isinstance(value, dict):
        return kind(**{each.name: _decode(value[each.name], each.type, each.name) for each in fields(kind)})
    allowed = get_args(kind) or (kind,)
    if get_origin(kind) is tuple:
        if isinstance(value, list):
            return tuple(_decode(item, get_args(kind)[0], name) for item in value)
    elif type(value) in allowed:
        return value
    elif type(value) is int and float in allowed and abs(value) < 1e300:
        return float(value)
    raise ValueError(f"the field {name!r} of its report has the wrong type")
