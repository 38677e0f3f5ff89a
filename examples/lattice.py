"""The Ising model on an 8 x 8 lattice, across its transition.

    python examples/lattice.py [PICTURE]

The target is a black box over 64 spins. Each fit finds its bonds, and holds the root of its distribution as a chain
of isometries. So the spins' correlations are contractions, the draws are independent even at the critical coupling, and
the chain's entropies show where the lattice orders.
"""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np

import qtnvi

SIDE, CRITICAL = 8, math.log(1 + math.sqrt(2)) / 2
couplings = CRITICAL * np.array([0.4, 0.6, 0.8, 1.0, 1.2, 1.4, 1.7])


def ising(coupling):
    def log_prob(x):
        s = x.reshape(-1, SIDE, SIDE)
        return coupling * ((s[:, 1:] * s[:, :-1]).sum((1, 2)) + (s[:, :, 1:] * s[:, :, :-1]).sum((1, 2)))

    return qtnvi.Target(log_prob, dim=SIDE**2, discrete=dict.fromkeys(range(SIDE**2), (-1, 1)))


fits = [qtnvi.fit(ising(coupling), seed=0) for coupling in couplings]
order = [math.sqrt(q.covariance().mean()) for q in fits]
entropy = [max(q.entropies().values()) for q in fits]
for coupling, q, magnetisation in zip(couplings, fits, order, strict=True):
    print(f"coupling {coupling:.3f}: log Z = {q.report.log_evidence:.6f}, rms magnetisation {magnetisation:.4f}")

figure, axes = plt.subplot_mosaic("aab\naac\naad", figsize=(7, 4), layout="constrained")
axes["a"].plot(couplings / CRITICAL, order, "o-", label="rms magnetisation")
axes["a"].plot(couplings / CRITICAL, entropy, "s-", label="largest entropy of a bond, in nats")
axes["a"].set(xlabel="coupling, over the infinite lattice's critical one", ylim=(0, None))
axes["a"].legend(frameon=False)
for panel, number in zip("bcd", (0, 3, 6), strict=True):
    draws = np.pad(fits[number].sample(3, seed=number).reshape(3, SIDE, SIDE), ((0, 0), (0, 0), (0, 1)))
    axes[panel].imshow(np.hstack(draws)[:, :-1], cmap="RdBu", vmin=-1.5, vmax=1.5)
    axes[panel].set_title(f"three draws at {couplings[number] / CRITICAL:.1f}", size=10)
    axes[panel].axis("off")
figure.savefig(picture := sys.argv[1] if len(sys.argv) > 1 else "lattice.png")
print(f"\nSaved {picture}")
