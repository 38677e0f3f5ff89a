"""Hierarchical models, and oracles for them that share no code with the fit."""
