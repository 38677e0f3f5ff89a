"""q(z | h_S), when the other continuous variables h_R that control the gate are traced out.

    q(z | h_S) = sum_m w_m q(z | h_S, r_m)

With no h_S, the nodes r_m are quasi-random draws of q, and weigh alike. Otherwise each is at a fixed place in the
conditional of one of a few Gaussians g, and w_m is q / g there, normalised. Either way it adds up to 1 over z.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qtnvi.arrays import as_tensor, to_numpy
from qtnvi.coordinates import Coordinates
from qtnvi.density.state import State
from qtnvi.density.tables import TableGate
from qtnvi.imports import torch
from qtnvi.resources import chunks

RUN = 64
"""Nodes in a row that go with one Gaussian."""


@dataclass(frozen=True, eq=False)
class Hidden:
    shown: tuple[State, Coordinates] | None
    """The marginal of h_S."""
    nodes: np.ndarray
    """Draws of h (M, C); or standard normal points (M, R), which the Gaussians take in turn."""
    means: np.ndarray
    factors: np.ndarray
    """Of the Gaussians over the opened (h_S, h_R): (G, C), and lower triangular (G, C, C)."""

    def halves(self) -> list[Hidden]:
        """Return the rules of each half of the nodes, whose difference shows the error."""
        return [replace(self, nodes=nodes) for nodes in np.split(self.nodes, 2)]

    def log_prob(
        self,
        gate: TableGate,
        inner: Callable[[torch.Tensor], torch.Tensor],
        places: list[int],
        h: torch.Tensor,
        levels: np.ndarray,
    ) -> torch.Tensor:
        """Return log q(z | h_S). `inner` is log q(h), and `places` are those of h_S in h."""
        if self.shown is None and (levels >= 0).all():
            return as_tensor(self._of_whole_configurations(gate, levels))
        found, rule = [], partial(self._rule, gate, inner, places)
        for rows in chunks(len(h), len(self.nodes) * len(gate.controls.frequencies), 2**18):
            points, log_weights = rule(h[rows])
            live = to_numpy(log_weights > -30.0)
            own = gate.log_prob(points[live], levels[rows][live.nonzero()[0]])
            terms = torch.full_like(log_weights, -np.inf).index_put((as_tensor(live),), log_weights[live] + own)
            found.append(terms.logsumexp(1))
        return torch.cat(found)

    def _of_whole_configurations(self, gate: TableGate, levels: np.ndarray) -> np.ndarray:
        """Each node's tables serve every point."""
        entries, total = gate.graph.entries(levels), np.full(len(levels), -np.inf)
        for rows in gate.pieces(len(self.nodes)):
            values = np.broadcast_to(gate.values(self.nodes[rows]), (rows.stop - rows.start, gate.graph.length))
            for row, log_sum in zip(values, gate.graph.log_sums(values), strict=True):
                total = np.logaddexp(total, row[entries].sum(1) - log_sum)
        return total - np.log(len(self.nodes))

    def _rule(
        self, gate: TableGate, inner: Callable[[torch.Tensor], torch.Tensor], places: list[int], h: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the nodes of each point (n, M, C), and the logs of their weights (n, M)."""
        count, nodes = len(self.nodes), as_tensor(self.nodes)
        if self.shown is None:
            return nodes.expand(len(h), -1, -1), h.new_full((len(h), count), -np.log(count))
        known, bounds = len(places), gate.controls.bounds
        rest = [d for d in range(self.means.shape[1]) if d not in places]
        means, factors, inverses = map(as_tensor, (self.means, self.factors, np.linalg.inv(self.factors)))
        offsets = bounds.select(places).forward(h)[0][:, None] - means[:, :known]
        standard = torch.einsum("gij,ngj->ngi", inverses[:, :known, :known], offsets)
        centres = means[:, known:] + torch.einsum("gij,ngj->ngi", factors[:, known:, :known], standard)
        owners = np.arange(count) // RUN % len(means)
        u = centres[:, owners] + torch.einsum("mij,mj->mi", factors[owners, known:, known:], nodes)
        squares = (
            torch.einsum("gij,nmgj->nmgi", inverses[:, known:, known:], u[:, :, None] - centres[:, None]) ** 2
        ).sum(-1)
        log_g = (-squares / 2 - factors.diagonal(0, 1, 2)[:, known:].log().sum(1)).logsumexp(2)
        others, log_det = bounds.select(rest).inverse(u.flatten(0, 1))
        points = torch.cat([h.repeat_interleave(count, 0), others], 1)[:, np.argsort([*places, *rest])]
        log_weights = (inner(points) + log_det).reshape(log_g.shape) - log_g
        return points.unflatten(0, log_g.shape), log_weights.clamp(min=-1e300).log_softmax(1)
