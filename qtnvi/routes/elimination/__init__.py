"""Projecting sqrt(p) when the graph is sparse: on grids, down a tree."""
