"""The fit of a target that has discrete or periodic variables.

    no variable on a line ──> `tabulated`: its tables, as a network
            │ angles too narrow or too tangled for grids
            v
    `mixed`: the discrete variables are summed out, the angles unrolled, and the driver fits what is left

Either way, `judging` then holds the whole density against the target.
"""
