"""How volatile was the stock market on each day of 2007 and 2008?

    python examples/stochastic_volatility.py [PICTURE]

A day's return is normal with an unknown log variance h, which drifts from day to day. That makes a
posterior over 504 variables, which qtnvi gets as a black box.

Data: daily closes of the S&P 500 index, as shipped with Kevin Sheppard's `arch` package.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from arch.data import sp500
from torch.distributions import Normal

import qtnvi

LEVEL, MEMORY, NOISE = 0.0, 0.98, 0.2

returns = (100 * np.log(sp500.load()["Adj Close"]).diff()).loc["2007":"2008"]
y = torch.tensor(returns.to_numpy())


def first(h):
    return Normal(LEVEL, NOISE / (1 - MEMORY**2) ** 0.5).log_prob(h)


def step(yesterday, today):
    return Normal(LEVEL + MEMORY * (yesterday - LEVEL), NOISE).log_prob(today)


def observe(h):
    return -(y**2 * torch.exp(-h) + h + np.log(2 * np.pi)) / 2


def log_prob(h):
    return first(h[:, 0]) + step(h[:, :-1], h[:, 1:]).sum(-1) + observe(h).sum(-1)


q = qtnvi.fit(qtnvi.Target(log_prob, dim=len(y)), seed=0)
print(q.report)

# Quantiles come from the network itself, and draws answer questions about whole paths.
low, median, high = np.exp(q.quantile([0.05, 0.5, 0.95]) / 2)
wildest = returns.index[q.sample(4000, seed=0).argmax(-1)]
print(f"\nP(volatility peaked in October 2008) = {np.mean(wildest.strftime('%Y-%m') == '2008-10'):.2f}")

figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
axes.plot(returns.abs(), ".", color="0.6", markersize=3, label="size of the day's return")
axes.fill_between(returns.index, low, high, alpha=0.3, linewidth=0, label="volatility, 90% interval")
axes.plot(returns.index, median, label="median")
axes.set(title="Daily volatility of the S&P 500", ylabel="percent", ylim=(0, None))
axes.legend(frameon=False, loc="upper left")
figure.savefig(picture := sys.argv[1] if len(sys.argv) > 1 else "stochastic_volatility.png")
print(f"\nSaved {picture}")
