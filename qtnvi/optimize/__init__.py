"""The Fisher divergence, and descent on the Stiefel manifold."""
