"""Looking inside a density: its networks, their spectra, and pictures.

Plotting and the losses are imported only by the calls that use them, since matplotlib and torch are slow to load.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from quimb.tensor import Tensor, TensorNetwork

from qtnvi.density import spectra
from qtnvi.density.branches import Branches
from qtnvi.density.closings import conditioning_vectors, point_vectors
from qtnvi.density.evaluate import log_density_behind
from qtnvi.density.hybrid import Hybrid
from qtnvi.errors import InputError, UnsupportedError, known_options
from qtnvi.facade.caveats import Caveat
from qtnvi.facade.modelled import Modelled
from qtnvi.facade.networks import with_names
from qtnvi.facade.parameters import own_draws
from qtnvi.network.labels import BRA, KET, POINT, ancilla, bra, variable_of, wire
from qtnvi.network.sandwich import cone_network
from qtnvi.targets.target import Target
from qtnvi.targets.view import View
from qtnvi.variables import Key, has_names, labelled_values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qtnvi.plotting.corner import Marginals
    from qtnvi.plotting.explorer.page import Page

Query = Mapping[Key, float] | Key | Iterable[Key]
"""Variables with their values, or variables to leave open."""


class _ByMixedWires(dict):
    """Keyed by tuples of z0, z1, ... A variable's name is taken for the wire of the same number."""

    wire_of: Mapping[str, str]

    def __missing__(self, side: Any) -> Any:
        wires = tuple(self.wire_of.get(name) for name in side) if isinstance(side, tuple) else None
        if wires not in self:
            raise KeyError(side)
        return self[wires]


class Inspectable(Modelled, ABC):
    """The part of `Density` that shows how it is made."""

    @abstractmethod
    def marginal(self, variables: Key | Iterable[Key]) -> "Inspectable": ...

    @abstractmethod
    def condition(self, values: Mapping[Key, float]) -> "Inspectable": ...

    @property
    def network(self) -> TensorNetwork:
        """A copy of the circuit. Its open indices are the wires k0, k1, ... and the ancillas a0, a1, ..."""
        return self._state.circuit.network.copy(deep=True)

    @known_options
    def marginal_network(self, variables: Query) -> TensorNetwork:
        """Return the network of a marginal. Gates that cancel against their bras are left out.

            G━━G━━G━┓      KET
            │  f  │ ┃      POINT: f = phi(z(x)) sqrt(dz/dx)
            │  f  │ ┃
            G━━G━━G━┛      BRA

        If the fit's maps mix the variables, it is the network of `marginal(variables)`, and has that one's error.

        Args:
            variables: With values, as in {"mu": 0.5}, it contracts to the marginal density there. With a list of
                variables, it contracts to their reduced density matrix, on the open indices k3, k3*, ...
        """
        wires, values = self._query(variables, "a marginal network")
        if not self._coordinates.separable:
            return self._on_new_wires(wires, values, {})
        return self._sandwich(wires, self._closings(values))

    @known_options
    def conditional_network(self, variables: Query, given: Mapping[Key, float]) -> TensorNetwork:
        """Return the network of the marginal of `variables`, conditional on the values `given`.

        The vectors that close the given wires are divided by the density there, so it is normalised. If the fit's
        maps mix the variables, it is the network of `condition(given).marginal(variables)`.

        Args:
            variables: With values or without, as for `marginal_network`.
            given: A dict or a Series, from other variables to their values.
        """
        fixed = self._variables.values(given, "given must be")
        wires, values = self._query(variables, "a conditional network")
        both = fixed.keys() & wires
        if both:
            raise InputError(f"the variable {self._variables.names[min(both)]!r} is both asked about and given")
        if not self._coordinates.separable:
            return self._on_new_wires(wires, values, fixed)
        evidence = conditioning_vectors(self._state, self._coordinates, fixed)
        if evidence is None:
            raise self._no_density(fixed)
        return self._sandwich([*wires, *fixed], self._closings(values) | evidence)

    @known_options
    def loss_network(self, target: Target, variable: Key) -> TensorNetwork:
        """Return one variable's term of the loss, tr(rho M_d) = E_q (d log q / dz_d - d log p / dz_d)^2.

            G━━G━━G━━G━┓      KET
            │  M━━M━━M ┃      OPERATOR, on the variable and its neighbours, by quadrature
            G━━G━━G━━G━┛      BRA

        z_d is the wire's own coordinate, in which training works. This calls the target.

        If the fit's maps mix the variables, z_d is the variable in units of its sd, and M_d is from draws, with
        the other wires averaged out.

        Args:
            target: The one that was fitted.
            variable: The index or the name of variable d.
        """
        from qtnvi.optimize.term import local_operator
        from qtnvi.queries.loss_term import averaged_operator

        if not isinstance(target, Target):
            raise InputError(f"loss_network takes the Target that was fitted, not {target!r}")
        if tuple(target.names) != self._variables.names:
            raise InputError(f"the target is on {View.of(target).variables}, and this density on {self._variables}")
        for variables in (self._variables, target._variables):
            variables.require_lines("the Fisher divergence of loss_network", "take a marginal of the others")
        d = self._variables.index(variable)
        if self._coordinates.separable:
            operator = local_operator(View.of(target).at(self._coordinates), self._state, d)
        else:
            operator = averaged_operator(View.of(target), self._state, self._coordinates, d)
        wires = (variable_of(index) for tensor in operator for index in tensor.inds)
        return self._sandwich([w for w in wires if w is not None], {}, operator)

    def bond_spectra(self) -> dict[tuple[str, ...], np.ndarray]:
        """Return the squared Schmidt coefficients across each bond, largest first. They add up to 1.

        The key is the variables on the side away from the first gate. An ancilla counts on the side where it hangs.
        """
        return self._by_wires(spectra.bond_spectra(self._state))

    def entropies(self) -> dict[tuple[str, ...], float]:
        """Return the entanglement entropy, in nats, across each bond of `bond_spectra`."""
        found = spectra.bond_spectra(self._state)
        return self._by_wires({side: spectra.entropy(weights) for side, weights in found.items()})

    def purity(self) -> float:
        """Return tr rho^2: 1 for a pure state, and 1/r for the maximally mixed state of rank r."""
        return spectra.purity(self._state)

    @known_options
    def draw(self, backend: str = "matplotlib", ax: Any = None, positions: Any = None) -> Any:
        """Return a figure of the circuit, with its changes of coordinates as the last gates.

        Its caption says how much of the variables' dependence is the network's, and how much the maps'.

        Args:
            backend: "matplotlib", or "plotly" for zoom and for each gate's details on hover.
            ax: A matplotlib Axes to draw into, whose figure is then returned.
            positions: Points (x, y) by a variable's name or index, a tensor's tag or an index's name, or an array
                (dim, 2) for the variables. The rest is placed around them.
        """
        from qtnvi.plotting.changes import Changes
        from qtnvi.plotting.drawing import describe_fit, draw_network

        names = {wire(d): name for d, name in enumerate(self._wire_names)}
        changes = Changes.of_density(self._state, self._coordinates, self._variables.names)
        note = describe_fit(self._state, self._coordinates)
        return draw_network(self._state.circuit.network, names, backend, ax, positions, changes, note)

    @known_options
    def explore(self, *, target: Target | None = None) -> "Page":
        """Return an interactive page of the network, its marginals and its conditionals, which needs no Python.

        It shows in a notebook, and `save(path)` writes it as one HTML file. Its answers are exact if each variable
        has a wire of its own and the network is small enough to embed. Otherwise they are from draws, as it says.

        Args:
            target: The model that was fitted. The page is then of the rows of `summary(target)`, from draws.
        """
        from qtnvi.plotting.explorer.page import Page

        parameters, shown = self._parameters(target, thinning=2)[1], None
        if parameters is not None:
            labels, draws, _ = parameters.drawn
            shown = (
                list(labels.names),
                np.random.default_rng(0).permutation(draws),
                list(map(labels.kind, range(len(labels)))),
            )
        return Page((self._state, self._coordinates, self._variables, self._report), shown)

    @known_options
    def plot(
        self,
        variables: Key | Iterable[Key] | None = None,
        reference: Any = None,
        *,
        target: Target | None = None,
        kind: str = "corner",
    ) -> "Figure":
        """Return a corner plot of the marginals, or a forest plot of their intervals.

        If q is not reliable, it is of the draws `corrected`, or else comes with a `FitWarning`. Its caption says which.

        Args:
            variables: By index or name, where "theta" stands for all of "theta[1]", ... A corner plot takes up to 20,
                and by default the first five. A forest plot takes up to 400, and by default the first 60.
            reference: Draws to show on top, with a column for every variable or for each of those plotted.
            target: The model that was fitted. The variables are then the rows of `summary(target)`.
            kind: "corner" or "forest".
        """
        from qtnvi.facade.plots import marginals_plot

        if isinstance(variables, Target):
            raise InputError("plot takes the variables first; for a model's parameters, write plot(target=target)")
        caveat = Caveat.of(self._report, self._sample)
        drawn = self._drawn(target, caveat.draws)
        if drawn is None and isinstance(self._state, Hybrid) and kind == "corner":  # each pair would take an integral
            drawn = own_draws(self._state, self._coordinates, self._variables)
        figure = marginals_plot(
            cast("Marginals", self), self._variables, drawn, variables, reference, kind, caveat.note
        )
        caveat.warn(stacklevel=3)
        return figure

    def plot_history(self) -> "Figure":
        """Return a figure of the fit's stages: their times and divergences, and the loss at each step."""
        from qtnvi.plotting.history import history_plot

        return history_plot(self._report)

    @property
    def _wire_names(self) -> tuple[str, ...]:
        """The variables' names, or z0, z1, ... where a map has mixed them."""
        if self._coordinates.separable:
            return self._variables.names
        return tuple(f"z{d}" for d in range(self._state.dim))

    def _by_wires(self, values: Mapping[tuple[int, ...], Any]) -> dict[tuple[str, ...], Any]:
        names = self._wire_names
        named = {tuple(names[d] for d in side): value for side, value in values.items()}
        if self._coordinates.separable:
            return named
        found = _ByMixedWires(named)
        found.wire_of = dict(zip(self._variables.names, names, strict=True))
        return found

    def _on_new_wires(self, wires: list[int], values: dict[int, float], given: dict[int, float]) -> TensorNetwork:
        """Return the network of a derived density, with its wires numbered as its variables are here."""
        names = self._variables.names
        derived = self.condition(dict(given.items())).marginal([d - sum(other < d for other in given) for d in wires])
        state, point = derived._state, list(values.values())
        if isinstance(state, Hybrid):
            raise UnsupportedError(
                "these variables' marginal is no one network, since a gate of tables or unrolled angles are in it; ask "
                "about the discrete variables and those on a line apart, or use marginal(variables).log_prob"
            )
        if isinstance(state, Branches):
            return self._branched_network(derived, wires, point)
        vectors = dict(enumerate(point_vectors(state.bases, derived._coordinates, point))) if values else {}
        renamed = {wire(number): wire(d) for number, d in enumerate(wires)}
        renamed |= {bra(old): bra(new) for old, new in renamed.items()}
        return with_names(cone_network(state.circuit, range(state.dim), vectors).reindex(renamed), names)

    def _branched_network(self, derived: "Inspectable", wires: list[int], point: list[float]) -> TensorNetwork:
        """What closes a wire depends on the branch, so with values the branches' amplitudes meet on the ancilla."""
        state = derived._state
        assert isinstance(state, Branches)
        if not point:
            renamed = {wire(number): wire(d) for number, d in enumerate(wires)}
            renamed |= {bra(old): bra(new) for old, new in renamed.items()}
            return with_names(cone_network(state.circuit, range(state.dim), {}).reindex(renamed), self._variables.names)
        x, outer = np.array([point]), derived._coordinates
        logs = [weight + log_density_behind(own, outer.then(*maps.maps), x)[0] for weight, own, maps in state]
        return TensorNetwork([Tensor(np.exp(np.divide(logs, 2)), [ancilla(0)], [tag, POINT]) for tag in (KET, BRA)])

    def _closings(self, values: Mapping[int, float]) -> dict[int, np.ndarray]:
        bases, select = self._state.bases, self._coordinates.select
        return {d: point_vectors([bases[d]], select([d]), [x])[0] for d, x in values.items()}

    def _sandwich(self, wires: list[int], vectors: dict[int, np.ndarray], operator: Iterable = ()) -> TensorNetwork:
        return with_names(cone_network(self._state.circuit, wires, vectors, operator), self._wire_names)

    def _query(self, variables: Query, query: str) -> tuple[list[int], dict[int, float]]:
        """Return the wires that are asked about, and their values if they have any."""
        valued = isinstance(variables, Mapping) or (has_names(variables) and labelled_values(variables) is not None)
        values = self._variables.values(variables, f"{query} takes") if valued else {}
        wires = list(values) if valued else self._variables.indices(variables)
        if not wires:
            raise InputError(f"{query} needs one variable at least")
        return wires, values

    def _no_density(self, values: Mapping[int, float]) -> InputError:
        named = {self._variables.names[d]: value for d, value in values.items()}
        return InputError(f"cannot condition on {named}: the density is zero there")
