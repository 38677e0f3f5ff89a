"""Going on from an earlier fit."""
