"""Score-based variational inference with tensor networks.

>>> import qtnvi
>>> target = qtnvi.Target(lambda x: -((x - 1) ** 2).sum(-1) / 2, dim=2)
>>> qtnvi.fit(target, seed=0).mean().round(2)
array([1., 1.])
"""

from typing import TYPE_CHECKING, Any

from qtnvi.errors import FitWarning, QtnviError
from qtnvi.imports import import_quickly

if TYPE_CHECKING:
    from qtnvi import interop, targets
    from qtnvi.ansatz.base import Ansatz
    from qtnvi.ansatz.brickwall import Brickwall
    from qtnvi.ansatz.chain import Chain
    from qtnvi.ansatz.mera import MERA
    from qtnvi.ansatz.staircase import Staircase
    from qtnvi.ansatz.tree import Tree
    from qtnvi.basis.base import Basis
    from qtnvi.basis.fourier import Fourier
    from qtnvi.basis.hermite import Hermite
    from qtnvi.facade.density import Density, from_network, load
    from qtnvi.facade.draws import fit_draws
    from qtnvi.facade.eigenvi import eigenvi
    from qtnvi.facade.fit import fit
    from qtnvi.facade.networks import cost, draw
    from qtnvi.targets.target import Target

__version__ = "0.3.0"
__all__ = [
    "MERA",
    "Ansatz",
    "Basis",
    "Brickwall",
    "Chain",
    "Density",
    "FitWarning",
    "Fourier",
    "Hermite",
    "QtnviError",
    "Staircase",
    "Target",
    "Tree",
    "cost",
    "draw",
    "eigenvi",
    "fit",
    "fit_draws",
    "from_network",
    "interop",
    "load",
    "targets",
]

# torch and quimb take seconds to import, so each name loads its module when it is first used.
_HOMES = {
    "Ansatz": "ansatz.base",
    "Basis": "basis.base",
    "Brickwall": "ansatz.brickwall",
    "Chain": "ansatz.chain",
    "Density": "facade.density",
    "Fourier": "basis.fourier",
    "Hermite": "basis.hermite",
    "MERA": "ansatz.mera",
    "Staircase": "ansatz.staircase",
    "Target": "targets.target",
    "Tree": "ansatz.tree",
    "cost": "facade.networks",
    "draw": "facade.networks",
    "eigenvi": "facade.eigenvi",
    "fit": "facade.fit",
    "fit_draws": "facade.draws",
    "from_network": "facade.density",
    "load": "facade.density",
}


def __getattr__(name: str) -> Any:
    if name in ("interop", "targets"):
        return import_quickly(f"qtnvi.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'qtnvi' has no attribute {name!r}")
    return getattr(import_quickly(f"qtnvi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
