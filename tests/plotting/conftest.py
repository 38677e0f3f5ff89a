import matplotlib.pyplot as plt
import pytest

import qtnvi
from tests import dense

AWKWARD = ["$\\frac{a$", "$x^2$", "<script>f()</script>", "<b>it's</b>", '"σ" &amp; %{x}', "имя"]  # noqa: RUF001


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def awkward():
    """A density whose names look like markup."""
    return dense.random_density(qtnvi.Staircase(ancillas=1), [3] * len(AWKWARD), names=AWKWARD)
