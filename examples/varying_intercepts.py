"""How much do twelve clinics differ? A centred varying-intercept model in PyMC, beside NUTS.

    python examples/varying_intercepts.py [PICTURE]

As the spread tau of the intercepts falls to zero, they all close in on their mean. The posterior narrows into a neck
that NUTS cannot enter with one step size. qtnvi takes the model as it is written, and finds that tau is a hub.

The data are simulated. The model is Gaussian given tau, so the exact answer is one integral away.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.stats import halfnorm, multivariate_normal

import qtnvi

CLINICS, PATIENTS, TRUE_TAU = 12, 5, 0.3

rng = np.random.default_rng(0)
clinic = np.repeat(np.arange(CLINICS), PATIENTS)
outcome = rng.normal(rng.normal(1.0, TRUE_TAU, CLINICS)[clinic], 1.0)

with pm.Model() as model:
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfNormal("tau", 1)
    intercept = pm.Normal("intercept", mu, tau, shape=CLINICS)
    pm.Normal("outcome", intercept[clinic], 1, observed=outcome)

target = qtnvi.interop.from_pymc(model)
q = qtnvi.fit(target, seed=0)
print(q.report)
ours = target.constrain(q.sample(2000, seed=0))

with model:
    trace = pm.sample(1000, tune=500, chains=2, cores=1, random_seed=0, progressbar=False)
nuts = {name: trace.posterior[name].to_numpy().reshape(2000, *draws.shape[1:]) for name, draws in ours.items()}
diverged = trace.sample_stats["diverging"].to_numpy().ravel()

# With mu and the intercepts integrated out, the clinics' averages are jointly normal.
log_tau = np.linspace(-12, 1.5, 541)
averages = outcome.reshape(CLINICS, PATIENTS).mean(1)
covariances = [25 + (np.exp(2 * each) + 1 / PATIENTS) * np.eye(CLINICS) for each in log_tau]
exact = np.array([multivariate_normal(cov=each).pdf(averages) for each in covariances])
exact *= halfnorm.pdf(np.exp(log_tau)) * np.exp(log_tau)
exact /= exact.sum() * (log_tau[1] - log_tau[0])
fitted = np.exp(q.marginal("tau_log__").log_prob(log_tau))

neck = log_tau < np.log(0.15)
print(
    f"\nP(tau < 0.15): exactly {exact[neck].sum() / exact.sum():.3f}, qtnvi {fitted[neck].sum() / fitted.sum():.3f}, "
    f"NUTS {np.mean(nuts['tau'] < 0.15):.3f} with {diverged.sum()} divergences"
)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(9, 3.6), sharey=True, layout="constrained")
for axes, title, draws, colour in (left, "qtnvi", ours, "C0"), (middle, "NUTS", nuts, "C1"):
    offsets = draws["intercept"][:, 0] - draws["mu"]
    axes.plot(offsets, np.log(draws["tau"]), ".", color=colour, markersize=2)
    axes.set(title=f"{title}, 2,000 draws", xlabel="first intercept less mu", xlim=(-2.2, 1.0))
middle.plot(offsets[diverged], np.log(nuts["tau"][diverged]), "kx", markersize=3, label="divergent")
middle.legend(frameon=False, loc="lower right")
left.set(ylabel="log tau", ylim=(-7, 0.7))
right.hist(np.log(nuts["tau"]), 30, density=True, orientation="horizontal", color="C1", alpha=0.5, label="NUTS")
right.plot(fitted, log_tau, color="C0", linewidth=2.5, label="qtnvi")
right.plot(exact, log_tau, "k--", linewidth=1, label="exact")
right.set(title="The marginal", xlabel="density")
right.legend(frameon=False, loc="lower right")
picture = sys.argv[1] if len(sys.argv) > 1 else "varying_intercepts.png"
figure.savefig(picture)
print(f"\nSaved {picture}")
