"""Circuits of isometries as quimb networks: their labels, their causal structure, and their contraction."""
