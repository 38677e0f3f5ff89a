"""Summing a target's discrete variables out.

Given the continuous variables h, log p is a sum of small tables over the discrete ones, and so a tensor network.

    which tables ───────> a design ─────> the tables at any h ─────> their sum, and its score
    `terms` or            `design`        `reduced`, if they have     `sums`
    `interactions`                        low rank across h           `regression` keeps them as a gate
"""
