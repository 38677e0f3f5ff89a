"""Make the pictures in docs/images. Run it with `python examples/pictures.py`."""

from pathlib import Path

import networkx as nx
import torch

import qtnvi

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def tree_target(dim):
    """Each variable follows its parent in a binary tree, through a sine."""

    def link(parent, child):
        return -((child - torch.sin(1.5 * parent)) ** 2)

    edges = nx.full_rary_tree(2, dim).edges
    return qtnvi.Target.from_factors([((0,), lambda root: -(root**2) / 2), *((edge, link) for edge in edges)], dim=dim)


def groups_target(count):
    """A centred model of one noisy observation in each group. The log of the groups' spread is its hub."""
    observed = 1.5 * torch.randn(count, generator=torch.Generator().manual_seed(0))

    def log_prob(x):
        mu, log_tau, theta = x.split([1, 1, count], dim=-1)
        groups = -(((theta - mu) / log_tau.exp()) ** 2) / 2 - log_tau - (observed - theta) ** 2 / 2
        return groups.sum(-1) - (mu**2 + log_tau**2)[:, 0] / 2

    names = ["mu", "log_tau", *(f"theta[{group}]" for group in range(count))]
    return qtnvi.Target(log_prob, dim=len(names), names=names)


def main():
    ring = qtnvi.targets.synthetic("ring", dim=4)
    q = qtnvi.fit(ring, seed=0)
    staircase = qtnvi.fit(tree_target(3), ansatz=qtnvi.Staircase(window=2, ancillas=2), seed=0)
    figures = {
        "corner": q.plot(reference=ring.sample(5000, seed=0)),
        "tree": qtnvi.fit(tree_target(13), seed=0).draw(),
        "staircase": staircase.draw(),
        "gates": qtnvi.fit(groups_target(1000), seed=0).draw(),
        "loss": qtnvi.draw(q.loss_network(ring, "x2")),
    }
    IMAGES.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(IMAGES / f"{name}.png", dpi=100)
        print(f"wrote {IMAGES / name}.png")


if __name__ == "__main__":
    main()
