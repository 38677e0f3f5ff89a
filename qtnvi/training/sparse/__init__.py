"""Projecting sqrt(p) when the graph is sparse: on small grids, in one pass up a tree."""
