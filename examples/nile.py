"""When did the Nile's flow drop?

    python examples/nile.py [PICTURE]

The river has a level that wanders, and each year's flow is that level plus noise. Both the steps and
the noise are Student-t, so the level can jump and a freak year need not move it. A Kalman filter can
do neither: around the jump the posterior is far from Gaussian.

Data: annual flow at Aswan, 1871 to 1970, in the public domain and shipped with `statsmodels`, which
credits G. W. Cobb, "The Problem of the Nile", Biometrika 65 (1978).
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from statsmodels.datasets import nile
from torch.distributions import Normal, StudentT

import qtnvi

data = nile.load().data
years, flow = data["year"].to_numpy(int), torch.tensor(data["volume"].to_numpy())


def first(level):
    return Normal(1000.0, 300.0).log_prob(level)


def step(before, after):
    return StudentT(3.0, before, 20.0).log_prob(after)


def observe(level):
    return StudentT(5.0, level, 100.0).log_prob(flow)


def log_prob(level):
    return first(level[:, 0]) + step(level[:, :-1], level[:, 1:]).sum(-1) + observe(level).sum(-1)


q = qtnvi.fit(qtnvi.Target(log_prob, dim=len(years), names=map(str, years)), seed=0)
print(q.report)

steepest = years[1 + np.diff(q.sample(4000, seed=0)).argmin(-1)]
print(f"\nP(the steepest fall came in 1899) = {np.mean(steepest == 1899):.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), width_ratios=(3, 1), sharey=True, layout="constrained")
low, median, high = q.quantile([0.05, 0.5, 0.95])
left.plot(years, flow, ".", color="0.6", label="flow")
left.fill_between(years, low, high, alpha=0.3, linewidth=0, label="level, 90% interval")
left.plot(years, median, label="median")
left.set(title="The Nile at Aswan", ylabel="$10^8$ m$^3$ a year")
left.legend(loc="upper right", ncols=3, columnspacing=1)

levels = np.linspace(600, 1350, 300)
for year, colour in (("1898", "C1"), ("1899", "C2")):
    right.plot(np.exp(q.marginal([year]).log_prob(levels[:, None])), levels, colour, label=year)
right.set(title="Marginals", xticks=[], xlim=(0, None))
right.legend(frameon=False)
figure.savefig(picture := sys.argv[1] if len(sys.argv) > 1 else "nile.png")
print(f"\nSaved {picture}")
