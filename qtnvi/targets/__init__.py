"""Densities to approximate: the `Target`, its dependency graph, and ready-made ones."""

from qtnvi.targets.database import posteriordb
from qtnvi.targets.toys import synthetic

__all__ = ["posteriordb", "synthetic"]
