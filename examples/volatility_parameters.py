"""How long does the stock market remember a shock? Stochastic volatility with its three parameters unknown.

    python examples/volatility_parameters.py [PICTURE]

A day's return is normal with a log variance h, which is drawn back towards a level, has some memory of yesterday, and
takes some noise. Those three and the 504 days of 2007 and 2008 make one posterior, which qtnvi gets as a black box.

Data: daily closes of the S&P 500 index, as shipped with Kevin Sheppard's `arch` package.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from arch.data import sp500

import qtnvi

returns = (100 * np.log(sp500.load()["Adj Close"]).diff()).loc["2007":"2008"]
y = torch.tensor(returns.to_numpy())


def normal(x, sd):
    return (-((x / sd) ** 2) / 2 - sd.log()).sum(-1)


def log_prob(x):
    level, memory, noise, h = x.split([1, 1, 1, len(y)], dim=-1)
    # The level is N(0, 25), the noise is half-normal, and (1 + memory) / 2 is Beta(20, 1.5).
    prior = -(level**2) / 50 - noise**2 / 2 + 19 * (1 + memory).log() + 0.5 * (1 - memory).log()
    first = normal(h[:, :1] - level, noise / (1 - memory**2).sqrt())
    steps = normal(h[:, 1:] - level - memory * (h[:, :-1] - level), noise)
    return prior[:, 0] + first + steps + normal(y, (h / 2).exp())


parameters = ["level", "memory", "noise"]
names = [*parameters, *(f"h[{day}]" for day in range(len(y)))]
target = qtnvi.Target(log_prob, dim=len(names), names=names, bounds={"memory": (-1, 1), "noise": (0, None)})
q = qtnvi.fit(target, seed=0)
print(q.report)

quantiles = q.quantile([0.05, 0.5, 0.95])
low, median, high = np.log(0.5) / np.log(quantiles[:, 1])
print(f"\nA shock halves in {median:.0f} trading days (90% interval: {low:.0f} to {high:.0f}).")

figure, panels = plt.subplot_mosaic(
    [["path"] * 3, parameters], figsize=(8, 5.2), height_ratios=[2, 1], layout="constrained"
)
low, median, high = np.exp(quantiles[:, 3:] / 2)
axes = panels["path"]
axes.plot(returns.abs(), ".", color="0.6", markersize=3, label="size of the day's return")
axes.fill_between(returns.index, low, high, alpha=0.3, linewidth=0, label="volatility, 90% interval")
axes.plot(returns.index, median, label="median")
axes.set(title="Daily volatility of the S&P 500, and its three parameters", ylabel="percent", ylim=(0, None))
axes.legend(frameon=False, loc="upper left")
for name in parameters:
    marginal = q.marginal(name)
    grid = np.linspace(*marginal.quantile([0.002, 0.998])[:, 0], 200)
    panels[name].fill_between(grid, np.exp(marginal.log_prob(grid)), alpha=0.5)
    panels[name].set(xlabel=name, yticks=[], ylim=(0, None))
picture = sys.argv[1] if len(sys.argv) > 1 else "volatility_parameters.png"
figure.savefig(picture)
print(f"\nSaved {picture}")
