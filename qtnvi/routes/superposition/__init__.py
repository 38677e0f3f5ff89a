"""A target with several modes, as the sum of an amplitude for each."""
