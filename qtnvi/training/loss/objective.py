"""What an estimator of the loss hands to training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from quimb.tensor import TensorNetwork


@dataclass(frozen=True)
class Objective:
    """A loss, as a function of the arrays of all the circuit's tensors."""

    loss: Callable[[Sequence[torch.Tensor]], torch.Tensor]
    noisy: bool = False
    """Whether it is estimated afresh at every call."""
    renew: Callable[[TensorNetwork], "Objective"] | None = None
    """For a loss on fixed points: gives the loss on new ones, drawn around a network."""
    rng: np.random.Generator | None = None
    """What `renew` draws from. A resumed run sets it back, to get the same points again."""
