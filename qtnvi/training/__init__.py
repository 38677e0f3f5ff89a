"""From a target to a density: starts, objectives, the Stiefel trainer, and diagnostics."""
