"""Projecting sqrt(p) when the graph is dense: in whitened coordinates, from values on fibres."""
