"""Draws that stand for the target however poor the fit: by importance weights, or from Markov chains."""
