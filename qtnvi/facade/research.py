"""A density's network in a researcher's hands: out to quimb and back, into another shape, and trained in the open.

The fit and the losses are imported only by the calls that use them, since torch is slow to load.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from quimb.tensor import TensorNetwork, TNOptimizer

from qtnvi.ansatz.base import Ansatz
from qtnvi.basis.base import Basis
from qtnvi.coordinates import Coordinates
from qtnvi.density.branches import Branches
from qtnvi.density.evaluate import log_density_behind
from qtnvi.density.hybrid import Hybrid
from qtnvi.density.replacing import branches_of, state_of
from qtnvi.density.report import Report
from qtnvi.density.sample import Sample
from qtnvi.density.state import State
from qtnvi.density.storage import Parts
from qtnvi.errors import InputError, UnsupportedError, known_options
from qtnvi.facade.caveats import warn_of_problems
from qtnvi.facade.modelled import Modelled
from qtnvi.imports import torch
from qtnvi.targets.target import Target
from qtnvi.targets.view import View
from qtnvi.variables import Seed, Variables, as_tensor, generator

_OWN_WIRES = 'q.to(qtnvi.Chain(), standardize="diagonal") gives one network on the variables themselves'


class Workable(Modelled, ABC):
    """The part of `Density` that changes how it is made."""

    @property
    @abstractmethod
    def _parts(self) -> Parts: ...

    @abstractmethod
    def _remade(self, state: State, coordinates: Coordinates, report: Report, sample: Sample | None = None) -> Self: ...

    @property
    def bases(self) -> list[Basis]:
        """The orthonormal functions on each wire: entry j of the index `k{d}` stands for `bases[d].values(z)[j]`."""
        return list(self._state.bases)

    @known_options
    def to_wires(self, x: Any) -> Any:
        """Return the wires' coordinates z of some points: (n, dim) -> (n, dim). With torch it is differentiable.

        The density is |psi(z)|^2 |det dz/dx|. With branches, each has its own maps: z is then that of the point's most
        likely branch, and one more column has that branch's number, which is the value of the ancilla a0.

        Args:
            x: Points within the bounds, in any form that `log_prob` takes.
        """
        state, coordinates = self._state, self._coordinates
        self._require_one_network("to_wires")

        def mapped(points: torch.Tensor) -> torch.Tensor:
            z, log_det = coordinates.forward(points)
            outside = ~(coordinates.contains(points).all(1) & z.isfinite().all(1) & (log_det > -math.inf))
            if outside.any():
                where = self._variables.describe(points[outside][0].detach().numpy())
                raise InputError(f"the point {where} is outside the density's support, so it is on no wire")
            if not isinstance(state, Branches):
                return z
            heights = [weight + log_density_behind(own, maps, z.detach().numpy()) for weight, own, maps in state]
            return _by_branch([maps.forward for maps in state.maps], z, np.argmax(heights, axis=0), True)

        return self._variables.apply(mapped, x, len(self._variables) + 1)

    @known_options
    def from_wires(self, z: Any) -> Any:
        """Return the points at some coordinates of the wires. It undoes `to_wires`.

        Args:
            z: An array or a tensor (n, dim). With branches it has one more column, for the branch's number.
        """
        state, dim = self._state, len(self._variables)
        self._require_one_network("from_wires")

        def mapped(points: torch.Tensor) -> torch.Tensor:
            if isinstance(state, Branches):
                numbers = points[:, dim].detach().numpy()
                if not np.isin(numbers, range(len(state.maps))).all():
                    raise InputError(f"the last column must hold a branch's number, from 0 to {len(state.maps) - 1}")
                points = _by_branch([maps.inverse for maps in state.maps], points[:, :dim], numbers, False)
            return self._coordinates.inverse(points)[0]

        wires = [f"z{d}" for d in range(dim)] + ["a0"] * isinstance(state, Branches)
        return Variables(tuple(wires)).apply(mapped, z, dim)

    @known_options
    def with_network(self, network: TensorNetwork) -> Self:
        """Return the density with the same maps and bases, and another network. It is not judged until `check`.

        Args:
            network: Any quimb network with the open indices k0, k1, ... of `self.network`, such as an MPS, or one that
                was gated or compressed. Any other open index is traced out. Its norm and its gauge do not matter.
        """
        old = self._state
        self._require_one_network("with_network")
        state = branches_of(network, old) if isinstance(old, Branches) else state_of(network, old.bases)
        return self._remade(
            state, self._coordinates, Report._unjudged("a network that was given: on another density's wires")
        )

    @known_options
    def check(self, target: Target, seed: Seed = None) -> Self:
        """Return the same density with a fresh report, from a fit's search and checks, and a closer KL than a fit's.

        That takes about 15,000 evaluations, and up to 60,000 more for Markov chains if the KL is over 0.003.

        Args:
            target: It has the same variables and bounds.
            seed: An integer or a NumPy generator.

        Warns:
            FitWarning: If the density is not to be trusted. `report.reliable` is then false.
        """
        from qtnvi.fitting.earlier import require_match
        from qtnvi.fitting.isolation import isolate
        from qtnvi.fitting.judging import judge
        from qtnvi.fitting.kinds.fit import check_kinds

        with isolate(_require_target(target, "check"), None) as view:
            require_match(view, self._parts, "this density")
            report = (check_kinds if self._variables.kinds else judge)(view, self._parts, generator(seed))
        warn_of_problems(report)
        return self._remade(self._state, self._coordinates, report)

    @known_options
    def to(self, ansatz: Ansatz | TensorNetwork, standardize: str | None = None) -> Self:
        """Return the density in another topology, even if that is worse. The target is not needed.

        The report's last stage says how many nats were lost, and its `kl` is the old one plus those.

        Args:
            ansatz: The topology. A smaller `bond` compresses the network.
            standardize: By default the maps and any branches stay. "diagonal" gives one network on the variables
                themselves, whose bonds and entropies are then theirs; "none" leaves out even their shifts and scales;
                and "full" gives one network behind a linear map.

        Warns:
            FitWarning: If so much is lost that the result is not to be trusted.
        """
        from qtnvi.fitting.reshaping import reshape

        state, coordinates, report = reshape(self._parts, ansatz, standardize)
        if report.problems != self._report.problems:
            warn_of_problems(report)
        return self._remade(state, coordinates, report, self._sample)

    @known_options
    def hamiltonian(self, target: Target) -> TensorNetwork:
        """Return the operator H on the wires for which <psi|H|psi> is the Fisher divergence, as in `report.fisher`.

            H = sum_d (2 d/dx_d - s_d)^+ (2 d/dx_d - s_d),      s = the target's score

        It is a quimb `MatrixProductOperator` in the variables' order, for `DMRG2`, or a `TensorNetworkGenOperator` on
        the same tree if the network branches. Its upper indices are k0, k1, ..., and its lower ones k0*, k1*, ...
        Each variable must have a wire of its own, and few neighbours. A complex psi has a further energy, from the
        gradient of its phase.

        Args:
            target: It is asked for its score on a grid over each variable and its neighbours.
        """
        from qtnvi.optimize.term import hamiltonian

        view = self._view_of(target, "hamiltonian")
        if not self._coordinates.separable:
            raise UnsupportedError(f"this density's maps mix its variables, so no term is local; {_OWN_WIRES}")
        return hamiltonian(view, self._state)

    def optimizer(
        self,
        target: Target | None = None,
        loss: Callable[..., Any] | None = None,
        optimize: Any = None,
        **options: Any,
    ) -> TNOptimizer:
        """Return a quimb `TNOptimizer` of the network's gates, on the Stiefel manifold.

        Its `optimize(n)` takes n steps of Riemannian L-BFGS, and returns a network for `with_network`. A lower loss
        can mean a higher KL, so `check` the result.

        Args:
            target: For our loss. If each variable has its own wire and few neighbours, that is the sum of
                `loss_network` over the variables. Else it is the error of log q and of its score, on 4,000 fixed draws.
            loss: Your own instead: a function of a network of torch tensors, which returns a real scalar.
            optimize: What finds the loss's contraction paths: a preset of `qtnvi.cost`, or a cotengra optimizer.
            **options: Those of `TNOptimizer`, such as `tags`, `loss_constants`, `callback` or `optimizer="adam"`.
        """
        from qtnvi.facade.training import optimizer_for

        if (target is None) == (loss is None):
            raise InputError("give either a target, for the Fisher divergence from it, or a loss of your own")
        if target is not None and isinstance(self._state, Branches):
            raise UnsupportedError(
                f"this density's branches each have their own maps, and so their own loss; {_OWN_WIRES}"
            )
        view = None if target is None else self._view_of(target, "optimizer")
        return optimizer_for(self._state, view, loss, optimize, options)

    def _require_one_network(self, call: str) -> None:
        if isinstance(self._state, Hybrid):
            raise UnsupportedError(
                f"{call} needs a wire for each variable, and here a gate of tables draws the discrete ones, or angles "
                "are unrolled. The marginal of the variables on a line is a plain network, and so are the discrete "
                "ones given those, after q.to(qtnvi.Chain())"
            )

    def _view_of(self, target: Target, call: str) -> View:
        """Return the target on the wires."""
        from qtnvi.fitting.earlier import require_match

        view = View.of(_require_target(target, call))
        for variables in (self._variables, view.variables):
            variables.require_lines(
                f"the Fisher divergence of {call}", "q.optimizer(loss=...) takes a loss of your own"
            )
        require_match(view, self._parts, "this density")
        return view.at(self._coordinates)


def _require_target(target: object, call: str) -> Target:
    if not isinstance(target, Target):
        raise InputError(f"{call} takes a Target, such as the one that was fitted, not {target!r}")
    return target


def _by_branch(maps: list[Callable], points: torch.Tensor, numbers: np.ndarray, is_labelled: bool) -> torch.Tensor:
    """Take each point through the map of its own branch, and perhaps add a column of their numbers."""
    result = torch.empty_like(points)
    for number in np.unique(numbers).astype(int):
        rows = as_tensor(numbers) == number
        result[rows] = maps[number](points[rows])[0]
    return torch.column_stack([result, as_tensor(numbers.astype(float))]) if is_labelled else result
