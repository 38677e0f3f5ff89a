"""Numerical integration on grids: a frame and a rule for each variable, tables of log p, and sums over them."""
