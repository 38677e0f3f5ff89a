"""What the parts of a fit hand to each other: a density, how near it is, and what is known against it."""

from qtnvi.approximation.approximation import GUIDE_KL, Approximation, stage
from qtnvi.approximation.findings import Finding, Limit, MissedMass, Stalled, Stop

__all__ = ["GUIDE_KL", "Approximation", "Finding", "Limit", "MissedMass", "Stalled", "Stop", "stage"]
