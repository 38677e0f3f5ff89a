"""The fitted density, in the user's coordinates."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from quimb.tensor import TensorNetwork

from qtnvi.basis.base import Basis
from qtnvi.basis.spans import kind_of, listed_bases
from qtnvi.coordinates import Coordinates, Levels
from qtnvi.density.ancestor import Ancestor
from qtnvi.density.archive import FilePath
from qtnvi.density.evaluate import graph_bytes, is_tracked, log_prob, log_prob_and_score
from qtnvi.density.hybrid import Behind
from qtnvi.density.replacing import state_of, wire_sizes
from qtnvi.density.report import UNJUDGED, Report, Stage, list_names
from qtnvi.density.sample import Sample
from qtnvi.density.sampling import draw
from qtnvi.density.state import State
from qtnvi.density.storage import Parts, load_parts, save_parts
from qtnvi.display import MOST_ROWS, card, table, variable_table
from qtnvi.errors import FitWarning, InputError, QtnviError, TargetError, UnsupportedError, check_integer, known_options
from qtnvi.facade.importance import WeightedDraws, correct_draws, weigh_draws, weighted_draws
from qtnvi.facade.inspection import Inspectable
from qtnvi.facade.model_queries import Parameters, behind_gates
from qtnvi.facade.parameters import SETTINGS as DRAWS
from qtnvi.facade.research import Workable
from qtnvi.facade.summaries import Summaries
from qtnvi.failures import naming_breakdowns
from qtnvi.imports import torch
from qtnvi.queries import queries_for, strayed_moments
from qtnvi.queries.base import Derived, Queries
from qtnvi.queries.prior import FittedPrior
from qtnvi.resources import chunks, require_memory, row_workers, single_threaded_blas
from qtnvi.targets.target import Target
from qtnvi.variables import Key, Seed, Variables, as_tensor, generator, labelled_values

_WORST_DERIVED = 0.1
_PRODUCTS_TO_MAP = 200
"""To take one number through the maps takes about as long as so many terms of a matrix product."""
_NARROWEST = 512
"""Draws count as this wide at least when they are mapped, so that the cores have pieces enough to share evenly."""
_GUIDE_DRAWS = 32
"""From a conditional. They tell whether most of it lies where the fit is no guide."""
_DEPTH_DRAWS, _DEPTHS = 256, (1e-10, 1e-3)
"""A fit with kinds is a guide down to its KL times the density of the lowest of so many draws, within these shares."""
_ALWAYS_TRACKED = 32
"""Points so few that their graph is not worth estimating."""


class Density(Summaries, Inspectable, Workable):
    """A normalised density held as a tensor network. `fit`, `fit_draws`, `from_network` and `load` make one.

    Variables go by index or name, and every answer is in the user's own coordinates. The target is
    not kept, and not needed.
    """

    _ancestors: tuple[Ancestor, ...] = ()  # for a pickle that has none

    def __init__(
        self,
        state: State,
        coordinates: Coordinates,
        variables: Variables,
        report: Report,
        ancestors: tuple[Ancestor, ...] = (),
        sample: Sample | None = None,
    ) -> None:
        self._state, self._coordinates, self._variables, self._report = state, coordinates, variables, report
        self._ancestors, self._sample = ancestors, sample

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self._variables)

    @property
    def names(self) -> list[str]:
        """The variables' names."""
        return list(self._variables.names)

    @property
    def report(self) -> Report:
        """How the fit went. A marginal or a conditional keeps the report of the fit that it came from."""
        return self._report

    @property
    def corrected(self) -> WeightedDraws | None:
        """The draws of the fit's Markov chains, if it ran any and they passed their checks, as from `importance`.

        They stand for the target even if the density does not. A marginal keeps its columns; a conditional has none.
        """
        pareto_k = np.nan if self._report.pareto_k is None else self._report.pareto_k
        return None if self._sample is None else weighted_draws(self._sample, pareto_k, self._report.evaluations)

    @known_options
    def log_prob(self, x: Any) -> Any:
        """Return log q: (n, dim) -> (n,). NumPy in, NumPy out; torch in, torch out and differentiable.

        It is a mass in any discrete variables, and -inf at a value that was not declared.

        Args:
            x: Points, as an array, a tensor, or a data frame whose columns have the variables' names.
        """
        self._require_graph(x, 1)
        return self._variables.apply(self._log_prob, x)

    @known_options
    def score(self, x: Any) -> Any:
        """Return the gradient of log q: (n, dim) -> (n, dim). It is NaN outside the bounds.

        Within them it is zero where a point is so far out that log q is -inf. A discrete variable's entry is 0.

        Args:
            x: Points, in any form that `log_prob` takes.
        """
        self._require_graph(x, 3)  # the backward pass is recorded too
        return self._variables.apply(self._score, x, self.dim)

    @known_options
    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        """Return `n` exact, independent draws: (n, dim).

        Args:
            n: The number of draws.
            seed: An integer or a NumPy generator.
        """
        points = draw(self._state, check_integer("the number of draws", n, 0), generator(seed))
        pieces = list(chunks(len(points), max(8 * self.dim, _NARROWEST)))

        def to_user(share: slice) -> None:
            """Map the pieces that start in a core's share. They are the same for any cores, and so round alike."""
            for rows in pieces:
                if share.start <= rows.start < share.stop:
                    points[rows] = self._coordinates.rounded_inwards(self._coordinates.to_user(points[rows]))

        if len(points):
            with row_workers(len(points), _PRODUCTS_TO_MAP * points.size) as run:
                run(to_user)
        return points

    @known_options
    def marginal(self, variables: Key | Iterable[Key], *, target: Target | None = None) -> Density:
        """Return the density of some variables, in the order given.

        Args:
            variables: An index or a name, or several.
            target: The model that was fitted. The variables are then rows of `summary(target)`, where "theta" is
                all of "theta[1]", ... A parameter that mixes the fit's variables gets a density fitted to quasi-random
                draws, whose report states its error.
        """
        own, parameters = self._parameters(target, DRAWS.glance)
        listed = list(variables) if isinstance(variables, Iterator) else variables
        every = self._variables if parameters is None else parameters.variables
        kept = every.indices(listed if parameters is None else every.spell_out(listed))
        if not kept:
            raise InputError("a marginal needs one variable at least")
        if parameters is not None:
            shown, places = own._in_parameters(parameters, kept)
            if places.keys() >= set(kept):
                return shown.marginal([places[column] for column in kept])
            many = self._parameters(target, thinning=2)[1]
            assert many is not None
            return own._derive("marginal", many.variables.select(kept), lambda: many.marginal_of_draws(kept), {})
        self._warn_of_labels(listed)
        return self._derive("marginal", kept, lambda: self._queries.marginal(kept), {})

    @known_options
    def condition(self, values: Mapping[Key, float], *, target: Target | None = None) -> Density:
        """Return the density of the other variables, in their order, given values for some.

        Args:
            values: A dict or a Series, from indices or names to numbers.
            target: The model that was fitted. The values are then of rows of `summary(target)`, each a monotone
                function of one of the fit's variables. The result shows each other variable as the model's parameter
                where it can, and its own queries take `target` too.

        Warns:
            FitWarning: If the values lie in the far tail, where the fit is no guide. The result is then not `reliable`.
        """
        own, parameters = self._parameters(target, DRAWS.glance)
        if parameters is None:
            self._warn_of_labels([key for key, _ in labelled_values(values) or ()])
            return self._condition(self._variables.values(values, "condition takes"))
        wanted = parameters.variables.values(values, "condition takes")
        found = own._condition(parameters.given(wanted))
        found._report = replace(found.report, _given=_with_given(self._report, parameters.variables, wanted))
        rest = found._parameters(target, DRAWS.glance)[1]
        assert rest is not None
        return found._in_parameters(rest)[0]

    def _condition(self, evidence: dict[int, float]) -> Density:
        fixed, point = list(evidence), np.zeros(self.dim)
        point[fixed] = list(evidence.values())
        allowed = self._coordinates.contains(as_tensor(point))
        outside = [d for d in fixed if not allowed[d]]
        if outside:
            raise self._no_density({outside[0]: evidence[outside[0]]})
        point = point[fixed]
        kept = sorted(set(range(self.dim)) - set(fixed))
        if not kept:
            raise InputError("conditioning on every variable leaves none; use log_prob for the density there")
        if not fixed:
            return self
        found = self._derive("conditional", kept, lambda: self._queries.conditional(fixed, point, kept), evidence)
        whole = np.empty((_GUIDE_DRAWS, self.dim))
        whole[:, fixed], whole[:, kept] = point, found.sample(_GUIDE_DRAWS, seed=0)
        if (self._is_deep(whole) if self._variables.kinds else self._prior.astray(whole)).mean() > 0.5:
            problem = "it is conditioned on values in the fit's far tail, where that is no guide to the target"
            found._report = replace(found.report, reliable=False, problems=(*found.report.problems, problem))
            remedy = "Fit the target with those values held fixed"
            warnings.warn(f"this conditional is not reliable: {problem}. {remedy}", FitWarning, stacklevel=4)
        return found

    @known_options
    def quantile(self, probabilities: Any) -> np.ndarray:
        """Return each variable's quantiles: (P,) -> (P, dim).

        They invert its CDF, or are from Sobol points behind a curved map or a Gaussian gate.

        Args:
            probabilities: A number or an array of them, each strictly between 0 and 1.
        """
        try:
            levels = np.asarray(probabilities, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"probabilities must be numbers, not {probabilities!r}") from error
        if not (levels.size and ((levels > 0) & (levels < 1)).all()):
            raise InputError(f"probabilities must lie strictly between 0 and 1, found {probabilities!r}")
        require_memory(64 * levels.size * self.dim, f"holding {levels.size} quantiles", "ask for fewer at a time")
        with single_threaded_blas():
            return self._queries.quantile(levels.ravel()).reshape(*levels.shape, self.dim)

    @known_options
    def importance(
        self,
        target: Target,
        n: int | None = None,
        seed: Seed = None,
        *,
        ess: int | None = None,
        max_evaluations: int | None = None,
        max_seconds: float | None = None,
    ) -> WeightedDraws:
        """Return weighted draws that stand for the target, and its evidence.

        Args:
            target: What to correct towards. It needs a log density, and its variables in the order of the fit's.
            n: The number of draws, which get Pareto-smoothed weights p / q. Without `ess` the default is 10,000.
            seed: An integer or a NumPy generator.
            ess: In place of `n`, the effective size to reach. Where plain weights will not do, as for a poor fit, the
                draws are those of Markov chains under p, which start from q and move in its coordinates.
            max_evaluations: The budget for `ess`. The default is 2000 for each effective draw, and a million at least.
            max_seconds: The same in time. By default there is no limit.

        Warns:
            FitWarning: If the weights of `n` draws are too uneven to trust, the budget ends before `ess` is reached,
                or the draws lack mass that the fit's report knows of.

        Raises:
            InputError: If the target has mass beyond a bound or a wall of the fit's.
        """
        if not isinstance(target, Target) or target.dim != self.dim:
            raise InputError(f"importance weights need a Target on {self.dim} variables, not {target!r}")
        if target._log_prob is None:
            raise TargetError("this target has only a score, and a correction needs p / q; give Target a log density")
        if n is not None and ess is not None:
            raise InputError("give n, the number of draws, or ess, the effective size to reach, and not both")
        if ess is None and (max_evaluations is not None or max_seconds is not None):
            raise InputError("max_evaluations and max_seconds go with ess=; n draws take n evaluations")
        reordered = target.names != self.names and set(target.names) == set(self.names)
        if reordered and not any(stage.name == "marginal" for stage in self._report.stages):  # whose order was chosen
            own, other = next(pair for pair in zip(self.names, target.names, strict=True) if pair[0] != pair[1])
            raise InputError(
                f"the target has the fit's variables in another order: {other!r} where the fit has {own!r}. A Stan "
                "fit saved by an earlier qtnvi may have names on the wrong variables, and must be fitted again. If "
                "the names are right, use q.marginal(target.names).importance(target)"
            )
        columns = self._variables.indices(target.names) if reordered else list(range(self.dim))
        self._variables.select(columns).require_kinds_of(target._variables)
        if ess is not None:
            return correct_draws(self._parts, target, columns, ess, max_evaluations, max_seconds, seed)
        count = check_integer("the number of draws", 10_000 if n is None else n, 25)
        require_memory(8 * count * (self.dim + 10), f"weighing {count} draws", "lower n")
        return weigh_draws(self._parts, target, columns, count, seed)

    @known_options
    def save(self, path: FilePath) -> None:
        """Write the density to `path`, atomically. The file holds arrays and JSON, and no code.

        Args:
            path: The file, which is replaced if it exists.
        """
        save_parts(path, self._parts, self._ancestors, corrected=self._sample)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what queries have cached, which may be megabytes of draws."""
        return {name: value for name, value in vars(self).items() if name not in ("_queries", "_prior")}

    def __repr__(self) -> str:
        verdict = "reliable" if self._report.reliable else "NOT reliable"
        verdict = "not judged" if self._report.problems == (UNJUDGED,) else verdict
        return f"<Density on {self._variables}: {len(self._state.circuit.tensors)} tensors, {verdict}>"

    def _repr_html_(self) -> str:
        moments, report, opened = {}, self._report, set(self._report._unconstrained)
        with contextlib.suppress(QtnviError):  # a density too wide for moments is still shown
            moments = dict(zip(("mean", "sd"), self._means_and_sds(), strict=True))
            report = replace(
                report, undetermined_means=self._undetermined_names[0], undetermined_sds=self._undetermined_names[1]
            )
        rows = [
            (name + " (unconstrained)" * (name in opened), *(f"{m[d]:.4g}" for m in moments.values()))
            for d, name in enumerate(self.names[:MOST_ROWS])
        ]
        variables = variable_table(rows, ("variable", *moments), self.dim)
        return card(repr(self)[1:-1], variables, table(report._rows()))

    def _require_graph(self, x: Any, graphs: int) -> None:
        """Autograd keeps every piece's intermediates, so a differentiable answer cannot go in bounded memory."""
        if not (isinstance(x, torch.Tensor) and is_tracked(x)):
            return
        count = x.numel() // self.dim
        if count > _ALWAYS_TRACKED:
            size = count * graphs * (graph_bytes(self._state) + self._coordinates.graph_bytes)
            require_memory(size, f"differentiating at {count} points", "pass fewer at a time, or detach them")

    def _log_prob(self, x: torch.Tensor) -> torch.Tensor:
        return log_prob(self._state, self._coordinates, x)

    def _score(self, x: torch.Tensor) -> torch.Tensor:
        allowed = self._coordinates.contains(x).all(-1)
        log_q, score = log_prob_and_score(self._state, self._coordinates, x)
        if self._variables.kinds:
            allowed &= log_q > -np.inf
        return score.masked_fill(~allowed[:, None], np.nan)

    def _is_deep(self, x: np.ndarray) -> np.ndarray:
        """Return which points lie below all of some draws, by more than the fit's own error leaves it a guide."""
        kl, lowest = self._report.kl or 0.0, self.log_prob(self.sample(_DEPTH_DRAWS, seed=0)).min()
        return self.log_prob(x) < lowest + np.log(np.clip(kl, *_DEPTHS))

    @cached_property
    def _queries(self) -> Queries:
        return queries_for(self._state, self._coordinates)

    @cached_property
    def _prior(self) -> FittedPrior:
        return FittedPrior(*self._parts, self._ancestors)

    @property
    def _parts(self) -> Parts:
        return self._state, self._coordinates, self._variables, self._report

    def _remade(self, state: State, coordinates: Coordinates, report: Report, sample: Sample | None = None) -> Self:
        report = replace(report, _unconstrained=self._report._unconstrained)
        return type(self)(state, coordinates, self._variables, report, self._ancestors, sample)

    def _in_parameters(self, parameters: Parameters, first: Sequence[int] = ()) -> tuple[Self, dict[int, int]]:
        """Return it with each variable that can be as a model's parameter, and the place of each such parameter."""
        gates, labels, names = parameters.gates(first), set(parameters.variables.names), self._variables.names
        shown = [
            parameters.variables.names[gates[d][0]] if d in gates else name + " (unconstrained)" * (name in labels)
            for d, name in enumerate(names)
        ]
        density = behind_gates(Behind(self._state, self._coordinates), {d: gate for d, (_, gate) in gates.items()})
        renamed, report = dict(zip(names, shown, strict=True)), self._report
        means, sds = (
            tuple(map(renamed.__getitem__, each)) for each in (report.undetermined_means, report.undetermined_sds)
        )
        report = replace(report, undetermined_means=means, undetermined_sds=sds, _unconstrained=())
        found = type(self)(*density, Variables(tuple(shown), self._variables.kinds), report)
        found._unconstrained = self
        return found, {column: d for d, (column, _) in gates.items()}

    def _derive(
        self, query: str, kept: list[int] | Variables, derive: Callable[[], Derived | None], given: Mapping[int, float]
    ) -> Density:
        """Return a marginal or a conditional. The last stage of its report states the error.

        `kept` is some of the variables, or else a model's parameters.
        """
        start = time.perf_counter()
        with single_threaded_blas(), naming_breakdowns():
            derived = derive()
        if derived is None:
            raise self._no_density(given)
        stage = Stage(query, 0.0, "exact")
        if derived.error is not None:
            if not derived.error < _WORST_DERIVED:
                way_out = self._queries.way_out
                raise UnsupportedError(f"this fit's {query} would be off by {derived.error:.2g} nats; {way_out}")
            note = f"{derived.method}, within about {derived.error:.1g} nats of the exact {query}"
            stage = Stage(query, time.perf_counter() - start, note, kl=derived.error)
        variables = kept if isinstance(kept, Variables) else self._variables.select(kept)
        # A conditional has other tails than the fit's, and its own moments say how far they rest on those.
        known = ((), ()) if given else (self._report.undetermined_means, self._report.undetermined_sds)
        with single_threaded_blas():
            strayed = strayed_moments(derived)
        means, sds = (
            tuple(name for name, is_off in zip(variables.names, flags, strict=True) if is_off or name in names)
            for flags, names in zip(strayed, map(set, known), strict=True)
        )
        stages = (*(each for each in self._report.stages if not (given and each.name == "corrected")), stage)
        report = replace(self._report, stages=stages, undetermined_means=means, undetermined_sds=sds)
        report = replace(report, _given=_with_given(report, self._variables, given))
        if isinstance(kept, Variables):
            return Density(derived.state, derived.coordinates, variables, replace(report, _unconstrained=()))
        ancestors = tuple(each.restrict(kept, given) for each in self._ancestors)
        sample = None if given or self._sample is None else replace(self._sample, x=self._sample.x[:, kept])
        found = Density(derived.state, derived.coordinates, variables, report, ancestors, sample)
        if given and self._unconstrained is None:
            found._given = {**self._given, **{self._variables.names[d]: value for d, value in given.items()}}
        return found


def _with_given(report: Report, variables: Variables, given: Mapping[int, float]) -> str:
    words = list_names([f"{variables.names[d]} = {value:.6g}" for d, value in given.items()])
    return ", ".join(filter(None, [report._given, words]))


@known_options
def from_network(network: TensorNetwork, bases: Basis | Sequence[Basis], names: Iterable[str] | None = None) -> Density:
    """Return the density |psi(x)|^2 whose amplitude is a quimb network. It is not judged until `Density.check`.

    Args:
        network: Any with the open indices k0, k1, ..., such as an MPS. Any other open index is traced out. Its norm
            and its gauge do not matter.
        bases: The functions of each variable that its index stands for: one basis for them all, or a list. On a
            `Fourier` basis a variable is an angle from -pi to pi, and on that of a discrete wire it is 0, 1, ...
        names: The variables' names.

    >>> from quimb.tensor import MPS_computational_state
    >>> from qtnvi import Hermite
    >>> from_network(MPS_computational_state("01"), Hermite(2)).sd().round(3)
    array([1.   , 1.732])
    """
    dim = max(wire_sizes(network), default=0) + 1
    state = state_of(network, listed_bases(bases, dim))
    report = Report._unjudged("a network that was given: on the variables themselves")
    variables = Variables.of(dim, names).with_kinds(map(kind_of, state.bases))
    return Density(state, Coordinates((Levels(variables.kinds),) if variables.kinds else ()), variables, report)


@known_options
def load(path: FilePath) -> Density:
    """Open a density that `Density.save` wrote. No code is run, and the target is not needed.

    Args:
        path: A saved fit, or a checkpoint.
    """
    parts, ancestors, sample = load_parts(path)
    return Density(*parts, ancestors, sample)
