"""The Fisher divergence, as local terms or whole."""
