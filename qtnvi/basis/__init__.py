"""Orthonormal functions on a wire, quadrature, and the maps from a user's variables to wires."""
