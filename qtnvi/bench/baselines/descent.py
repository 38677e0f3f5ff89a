"""Adam on the reverse KL, which ADVI and the flow share."""

from collections.abc import Callable, Iterable

import numpy as np
import torch

from qtnvi.bench.baselines import DivergedError
from qtnvi.targets.view import View

Draws = Callable[[np.ndarray], tuple[torch.Tensor, torch.Tensor]]
"""From standard normal noise to draws of q and log q there, up to a constant. Both are differentiable."""


def minimise_reverse_kl(
    view: View,
    draws: Draws,
    parameters: Iterable[torch.Tensor],
    rng: np.random.Generator,
    *,
    steps: int,
    batch: int,
    rate: float,
) -> None:
    """Train in place. The gradient of log p(x) is the score times that of x, so log p itself is not needed.

    A step whose gradient is not finite is skipped, and a run with mostly such steps has diverged.
    """
    parameters = list(parameters)
    optimizer, skipped = torch.optim.Adam(parameters, lr=rate, fused=True), 0
    for _ in range(steps):
        x, log_q = draws(rng.standard_normal((batch, view.dim)))
        score = torch.from_numpy(view.score(x.detach().double().numpy())).to(x.dtype)
        optimizer.zero_grad()
        (log_q.mean() - (x * score).sum() / batch).backward()
        if torch.nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None]).isfinite():
            optimizer.step()
        else:
            skipped += 1
        if skipped > steps / 2:
            raise DivergedError("most gradients were not finite")
