"""Targets with exact draws, and a way to score a fit on them."""

import numpy as np
import torch

import qtnvi


def scalar(value):
    return torch.tensor(value, dtype=torch.float64)


def directed(kernel, parents, seed=0, disguised=False, **keywords):
    """Return the target x_d ~ kernel(d, *parents of d), as a black box, and exact draws.

    `disguised` shuffles the variables, scales them by 1e-3 to 1e3, and moves them by hundreds of their units.
    """
    rng, dim = np.random.default_rng(seed), len(parents)
    order = rng.permutation(dim) if disguised else np.arange(dim)
    scale = torch.tensor(10 ** rng.uniform(-3, 3, dim) if disguised else np.ones(dim))
    shift = scale * torch.tensor(rng.uniform(-300, 300, dim)) * disguised

    def log_prob(x):
        y = ((x - shift) / scale)[:, np.argsort(order)].unbind(-1)
        return sum(kernel(d, *(y[p] for p in parents[d])).log_prob(y[d]) for d in range(dim)) - scale.log().sum()

    y = []
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        for d in range(dim):
            y.append(kernel(d, *(y[p] for p in parents[d])).expand([10_000]).sample())
    return qtnvi.Target(log_prob, dim=dim, **keywords), (torch.stack(y, 1)[:, order] * scale + shift).numpy()


def chain(dim, order=1):
    return [tuple(range(max(d - order, 0), d)) for d in range(dim)]


def normal(mean, sd=1.0):
    return torch.distributions.Normal(mean + scalar(0.0), sd + scalar(0.0), validate_args=False)


def rotated(target, draws, seed=0):
    """Mix a normalised target's variables by a random matrix."""
    rng = np.random.default_rng(seed)
    matrix = np.linalg.qr(rng.normal(size=(target.dim,) * 2))[0] * np.exp(rng.uniform(-1, 1, target.dim))
    inverse, log_det = torch.tensor(np.linalg.inv(matrix)), np.linalg.slogdet(matrix)[1]
    return qtnvi.Target(lambda x: target.log_prob(x @ inverse.T) - log_det, dim=target.dim), draws @ matrix.T


def kl(target, q, draws):
    return np.mean(target.log_prob(draws) - q.log_prob(draws))
