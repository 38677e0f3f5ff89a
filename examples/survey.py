"""How many animals live at 60 sites, if each visit sees only some of them?

    python examples/survey.py [PICTURE]

This is an N-mixture model in PyMC, as an ecologist writes it. Each site's true number is a Poisson count with no upper
end, and its mean depends on the cover there. Nothing is summed out by hand. The data are simulated.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import qtnvi

rng = np.random.default_rng(0)
cover = np.sort(rng.normal(size=60))
truth = rng.poisson(np.exp(1.8 + 0.5 * cover))
counts = rng.binomial(truth[:, None], 0.45, (60, 4))

with pm.Model():
    level, slope, seen = pm.Normal("level", 1.5, 1), pm.Normal("slope", 0, 1), pm.Beta("seen", 2, 2)
    animals = pm.Poisson("animals", pm.math.exp(level + slope * cover))
    pm.Binomial("counts", animals[:, None], seen, observed=counts)
    pm.Deterministic("total", animals.sum())
    target = qtnvi.interop.from_pymc()

q = qtnvi.fit(target, seed=0)
print(q.report)
summary = q.summary(target)
print(summary.loc[["level", "slope", "seen", "total"]].round(2))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), width_ratios=(2, 1), layout="constrained")
sites = summary.filter(like="animals", axis=0)
left.vlines(range(60), sites["5%"], sites["95%"], alpha=0.5, linewidth=3, label="90% interval")
left.plot(truth, ".", color="C1", label="truth")
left.plot(counts.max(1), "_", color="0.3", label="most seen")
left.set(title="Animals at each site", xlabel="site, by its cover")
left.legend(frameon=False)

totals = target.constrain(q.sample(20_000, seed=0))["total"]
right.hist(totals, np.arange(totals.min(), np.quantile(totals, 0.999), 8), density=True)
right.axvline(truth.sum(), color="C1")
right.set(title="In all", yticks=[])
figure.savefig(picture := sys.argv[1] if len(sys.argv) > 1 else "survey.png")
print(f"\nSaved {picture}")
