"""The hierarchical benchmark's models, by what each is there to show, in the order of the tables."""

COMPARED = (
    "eight_schools",
    "funnel_10",
    "funnel_100",
    "radon_intercept",
    "radon_slope",
    "rats",
    "pilots",
    "crossed",
    "seeds",
    "gp_pois_regr",
    "lsat",
    "poisson",
    "binary",
    "volatility_500",
)
"""The medians beside nutpie are over these."""
SCALING = ("radon_all", "groups_1000", "groups_10000", "volatility_all")
"""Each fit of these runs in a process of its own, for its peak of memory."""
HARDER = ("GLMM_Poisson", "election88", "irt_2pl", "accel_splines", "uk_drivers")
