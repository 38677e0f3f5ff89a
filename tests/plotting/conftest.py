import contextlib

import matplotlib.pyplot as plt
import pytest

import qtnvi
from qtnvi.bench.browser import chromium
from qtnvi.errors import MissingExtraError, PathError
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


@pytest.fixture(scope="module")
def browser():
    with contextlib.ExitStack() as stack:
        try:
            started = stack.enter_context(chromium())
        except (MissingExtraError, PathError) as error:
            pytest.skip(str(error))
        yield started
