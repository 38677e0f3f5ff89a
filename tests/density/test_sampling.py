import numpy as np

import qtnvi
from qtnvi.density import sampling


def test_inverting_in_the_space_of_the_bond_gives_the_same_draws(monkeypatch):
    q, draws = qtnvi.fit(qtnvi.targets.synthetic("funnel", 4), seed=0), []
    for cost in (0, np.inf):
        monkeypatch.setattr(sampling, "_DRAWS_AN_INTEGRAL", cost)
        assert sampling._suits_bond(q._state.sites[1], np.ones((500, 1))) == (cost == 0)
        draws.append(q.sample(500, seed=0))
    np.testing.assert_allclose(*draws, atol=1e-7)
