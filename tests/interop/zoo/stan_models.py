"""Stan's zoo. A program takes a minute to compile, so it has two, which the other tests of Stan use too."""

from functools import partial

import numpy as np

from tests.interop import checks
from tests.interop.stan_engines import ADAPTERS, ALL_TYPES, CODE, DATA, NESTINGS, pystan_conjugate
from tests.interop.zoo.case import Case, spell, spelled

checks.needs("httpstan", "stan")

SHAPES = {
    **dict.fromkeys(["a", "b", "c"], (2, 3)),
    "d": (3, 2),
    "h": (2, 2, 1, 2),
    "bt:3": (),
    "at:2": (2, 2, 2, 2),
    **dict.fromkeys(["e", "av.real", "av.imag", "am.real", "am.imag", "bt:1", "bt:2", "at:1"], (2, 2)),
    **dict.fromkeys(["f", "g", "ct:1", "dt:1"], (2, 2, 2)),
}
NAMES = [
    name + (f"[{','.join(str(i + 1) for i in index)}]" if shape else "")
    for name, shape in SHAPES.items()
    for index in np.ndindex(shape)
]
PARAMETERS = {name: spelled(name, shape, first=1) for name, shape in SHAPES.items()}
PARAMETERS |= {"twice": 2 * PARAMETERS["a"], "checked": PARAMETERS["a"][0, 1]}


def normal(target):
    """What nestings.stan says, by name."""
    mean, first = np.array([spell(name) for name in target.names]), target.names.index("a[1,1]")

    def own(x):
        inside = x[first] >= ALL_TYPES["lowest"]
        return -((x - mean) ** 2).sum() / 2 if inside else -np.inf, mean - x

    return own


def pystans(target):
    model = pystan_conjugate(highest=1.0)

    def own(x):
        try:
            return model.log_prob(x.tolist()), np.array(model.grad_log_prob(x.tolist()))
        except RuntimeError as error:
            assert "the rate is above" in str(error)
            return -np.inf, x

    return own


POINTS = np.random.default_rng(0).normal(size=(8, 9))
CASES = []
for route, adapter in ADAPTERS.items():
    CASES += [
        Case(
            f"nestings-{route}",
            partial(adapter, NESTINGS, ALL_TYPES | {"C": 0}),
            normal,
            outside=[np.full(len(NAMES), -2000.0)],
            spelled=NAMES,
            parameters=PARAMETERS,
        ),
        Case(
            f"constraints-{route}",
            partial(adapter, CODE, DATA | {"highest": 1.0}),
            pystans,
            inside=POINTS[POINTS[:, 0] < 0],
            outside=POINTS[POINTS[:, 0] > 0],
        ),
    ]
