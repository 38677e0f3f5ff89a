import os
from pathlib import Path

import pytest
import torch

import qtnvi


def pytest_configure():
    torch.set_num_threads(1)  # the tests' arrays are small, and threads only slow them


def _folder(variable, holding):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to {holding}")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def posterior():
    path = _folder("POSTERIORDB", "a clone of stan-dev/posteriordb")
    return lambda name: qtnvi.targets.posteriordb(name, path)


@pytest.fixture(scope="session")
def stan_values():
    return _folder("STAN_VALUES", "a folder of Stan's log densities and scores")
