"""Finding where a target's mass is: its place, scales, graph and modes, and a Gaussian for each mode."""
