"""The benchmarks behind `qtnvi bench`, with their targets, baselines, tables and plots."""
