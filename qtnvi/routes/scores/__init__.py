"""A network behind a triangular map, both fitted to the scores in the pool."""
