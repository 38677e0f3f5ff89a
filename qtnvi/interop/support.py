"""The bounds of a distribution's support, as NumPyro and torch both declare them."""

import math
from typing import Any

from qtnvi.interop.supports import unlisted_error


def outside_bounds(law: Any, value: Any) -> Any:
    """Return which events of `value` lie beyond the bounds of `law`, or None if it has none to enforce.

    Only bounds are looked at: a model may give a Poisson fractional counts on purpose, with validation off.
    """
    if _is_masked(law):
        return None  # its data may lie anywhere, and the law within it answers for those that count
    support = scalar_support(law)
    outside = None
    if hasattr(support, "lower_bound"):
        outside = value < support.lower_bound
    if hasattr(support, "upper_bound"):
        above = value > support.upper_bound
        outside = above if outside is None else outside | above
    if outside is not None:
        for _ in range(min(len(law.event_shape), outside.ndim)):
            outside = outside.any(-1)
    return outside


def scalar_support(law: Any) -> Any:
    """Return the constraint on each entry of a value, or None if the entries are not constrained one by one."""
    try:
        support = law.support
        while hasattr(support, "reinterpreted_batch_ndims"):
            support = support.base_constraint
        return support if support is not None and support.event_dim == 0 else None
    except NotImplementedError:
        return None


def integer_ends(name: str, law: Any) -> tuple[Any, Any]:
    """Return the least and the greatest value of each entry of a discrete law."""
    support = scalar_support(law)
    if "Boolean" in type(support).__name__:
        return 0, 1
    if not hasattr(support, "lower_bound"):
        raise unlisted_error(name, law.support)
    return support.lower_bound, getattr(support, "upper_bound", math.inf)


def innermost(law: Any) -> Any:
    """Return the law within any masks, expansions and transforms."""
    return innermost(law.base_dist) if hasattr(law, "base_dist") else law


def _is_masked(law: Any) -> bool:
    return hasattr(law, "_mask") or (hasattr(law, "base_dist") and _is_masked(law.base_dist))
