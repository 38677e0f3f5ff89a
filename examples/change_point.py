"""In which year did the Nile change?

    python examples/change_point.py [PICTURE]

The flow has one mean up to some year, and another from then on. That year is an integer, so the likelihood has no
gradient in it. The fit sums it out exactly, and still gives one density over the year, the two means and the noise.

Data: annual flow at Aswan, 1871 to 1970, in the public domain and shipped with `statsmodels`, which
credits G. W. Cobb, "The Problem of the Nile", Biometrika 65 (1978).
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from statsmodels.datasets import nile
from torch.distributions import Normal

import qtnvi

data = nile.load().data
years, flow = torch.tensor(data["year"].to_numpy()), torch.tensor(data["volume"].to_numpy())


def log_prob(x):
    year, before, after, noise = x.split(1, dim=-1)
    prior = Normal(1000.0, 300.0).log_prob(x[:, 1:3]).sum(-1) - noise[:, 0].log()
    return prior + Normal(torch.where(years < year, before, after), noise).log_prob(flow).sum(-1)


names = ["year", "before", "after", "noise"]
q = qtnvi.fit(
    qtnvi.Target(log_prob, names=names, bounds={"noise": (0, None)}, discrete={"year": range(1872, 1971)}), seed=0
)
print(q.report)
print(q.summary().round(1))
print(f"\nP(the change came in 1899) = {q.probability({'year': (1899, 1899)}):.3f}")
print("The two means if it came in 1897:", q.condition({"year": 1897}).mean()[:2].round())

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), width_ratios=(2, 1), layout="constrained")
year, before, after, _ = q.sample(4000, seed=0).T[..., None]
low, median, high = np.quantile(np.where(years.numpy() < year, before, after), [0.05, 0.5, 0.95], axis=0)
left.plot(years, flow, ".", color="0.6")
left.fill_between(years, low, high, step="mid", alpha=0.3, linewidth=0)
left.step(years, median, where="mid")
left.set(title="The mean flow, with its 90% interval", ylabel="$10^8$ m$^3$ a year")

shown = np.arange(1894, 1905)
right.bar(shown, np.exp(q.marginal("year").log_prob(shown)))
right.set(title="The first year after", ylabel="probability", xticks=shown[1::4])
figure.savefig(picture := sys.argv[1] if len(sys.argv) > 1 else "change_point.png")
print(f"\nSaved {picture}")
