"""Training gates on the Stiefel manifold."""
