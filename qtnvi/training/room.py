"""Refusing a fit that cannot fit in memory, before the target is first called."""

from qtnvi.resources import require_memory
from qtnvi.training.options import Options

_BYTES_A_VARIABLE = 80_000
"""Somewhat less than the cheapest fit takes, that of independent normal variables."""
_BYTES_A_WAVE = 250_000
"""What splitting a projection takes for each amplitude of a mixed state."""


def require_room(dim: int, options: Options) -> None:
    """Check the least that these settings need. What depends on the target is checked by the stage that finds it."""
    require_memory(_BYTES_A_VARIABLE * dim, f"a fit of {dim} variables", "fit fewer variables")
    if options.standardize == "full":
        require_memory(320 * dim**2, f"whitening {dim} variables", 'fit fewer, or use standardize="diagonal"')
    if options.bases is not None:  # every fit is judged on its draws
        size = max(basis.size for basis in options.bases)
        require_memory(8 * size**3, f"drawing from {size} basis functions", "lower the basis size")
    if options.ansatz is not None and options.start != "random":
        require_memory(_BYTES_A_WAVE * options.ansatz.rank, f"a state of rank {options.ansatz.rank}", "lower the rank")
