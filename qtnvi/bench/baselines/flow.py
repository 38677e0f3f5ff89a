"""A RealNVP flow from zuko, in single precision as flows usually are. It comes with the extra `bench`."""

import math
from typing import Any

import numpy as np
import torch

from qtnvi.bench.baselines.descent import minimise_reverse_kl
from qtnvi.errors import import_extra
from qtnvi.targets.view import View
from qtnvi.variables import Seed, generator


class Flow:
    """x = T(z) for a standard normal z. Eight affine couplings, each with two hidden layers of 32, start as T = 1."""

    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        validating = torch.distributions.Distribution._validate_args  # importing zuko turns this off for everyone
        flows = import_extra("zuko.flows", "bench")
        torch.distributions.Distribution.set_default_validate_args(validating)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(int(rng.integers(2**62)))
            self._transform: Any = flows.RealNVP(dim, transforms=8, hidden_features=(32, 32)).transform.float()
        for coupling in self._transform.transforms:
            for parameter in coupling.hyper[-1].parameters():
                torch.nn.init.zeros_(parameter)
        self._dim = dim

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return self._log_prob(torch.tensor(x)).detach().numpy()

    def score(self, x: np.ndarray) -> np.ndarray:
        points = torch.tensor(x, requires_grad=True)
        return torch.autograd.grad(self._log_prob(points).sum(), points)[0].numpy()

    def sample(self, n: int, seed: Seed = None) -> np.ndarray:
        return self._forward(torch.from_numpy(generator(seed).standard_normal((n, self._dim))))[0].detach().numpy()

    def _forward(self, z: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return T(z) and its log Jacobian. Kept apart, the even and odd variables need no gathering in each layer."""
        halves, log_det = [z[:, 0::2].contiguous(), z[:, 1::2].contiguous()], torch.zeros(len(z), dtype=z.dtype)
        for coupling in self._transform.transforms:
            moved = int(coupling.mask[0])
            halves[moved], change = coupling.meta(None, halves[1 - moved]).call_and_ladj(halves[moved])
            log_det = log_det + change
        x = torch.empty_like(z)
        x[:, 0::2], x[:, 1::2] = halves
        return x, log_det

    def _log_prob(self, x: torch.Tensor) -> torch.Tensor:
        log_det = torch.zeros(len(x), dtype=x.dtype)
        for coupling in reversed(self._transform().transforms):
            before = coupling.inv(x)
            x, log_det = before, log_det + coupling.log_abs_det_jacobian(before, x)
        return -(x**2 + math.log(2 * math.pi)).sum(-1) / 2 - log_det


def nf(view: View, rng: np.random.Generator, *, steps: int, batch: int) -> Flow:
    """Adam on the ELBO. The trained flow answers in double precision."""
    flow = Flow(view.dim, rng)

    def draws(noise: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        x, log_det = flow._forward(torch.from_numpy(noise).float())
        return x, -log_det

    minimise_reverse_kl(view, draws, flow._transform.parameters(), rng, steps=steps, batch=batch, rate=1e-3)
    flow._transform.double()
    return flow
