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


def main():
    ring = qtnvi.targets.synthetic("ring", dim=4)
    q = qtnvi.fit(ring, seed=0)
    staircase = qtnvi.fit(tree_target(3), ansatz=qtnvi.Staircase(window=2, ancillas=2), seed=0)
    figures = {
        "corner": q.plot(reference=ring.sample(5000, seed=0)),
        "tree": qtnvi.fit(tree_target(13), seed=0).draw(),
        "staircase": staircase.draw(),
        "loss": qtnvi.draw(q.loss_network(ring, "x2")),
    }
    IMAGES.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(IMAGES / f"{name}.png", dpi=100)
        print(f"wrote {IMAGES / name}.png")


if __name__ == "__main__":
    main()
