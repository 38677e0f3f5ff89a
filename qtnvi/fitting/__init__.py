"""The driver of every fit, and what it owns: options, budgets, progress and checkpoints."""
