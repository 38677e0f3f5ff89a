"""Draws that stand for the target however poor the fit: importance weights, or sequential Monte Carlo from q to p."""
