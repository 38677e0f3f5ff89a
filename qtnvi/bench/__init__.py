"""Benchmarks, run by `qtnvi bench`, and the real posteriors that they use. None of it is public interface."""
