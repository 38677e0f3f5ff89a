"""Stan's names for the entries of its variables, and the order in which it lays unconstrained entries out.

Stan lists names with the first index running fastest. It reads a point in another order:

    array[2] vector[3] a     a[1,1] a[1,2] a[1,3] a[2,1] ...     the last index fastest
    matrix[2, 3] m           m[1,1] m[2,1] m[1,2] m[2,2] ...     by columns
    array[2] matrix[2, 3] b  b[1,1,1] b[1,2,1] b[1,1,2] ...      a matrix at a time, each by columns

The two orders agree on all else: the variables, the elements of an array of tuples, the members of a tuple, and the
real part before the imaginary. A simplex, a covariance matrix and their like count as vectors of their free entries.
"""

import itertools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

_INDEX = re.compile(r"\.(\d+)")
_PART = re.compile(r"\.(real|imag)$")


@dataclass(frozen=True)
class Entry:
    """One real number of a Stan variable.

    >>> entry = Entry.of("pair.2:1.3.imag")
    >>> entry, entry.label
    (Entry(member='pair:1', outer=(2,), inner=(3,), part='.imag'), 'pair:1.imag[2,3]')
    """

    member: str
    """A variable that is not a tuple, or such a member of a tuple."""
    outer: tuple[int, ...]
    """The indices of the arrays of tuples that hold the member."""
    inner: tuple[int, ...]
    """The member's own indices."""
    part: str
    """Of a complex number, ".real" or ".imag". Otherwise empty."""

    @classmethod
    def of(cls, flat: str) -> "Entry":
        """Read one of Stan's flat names."""
        whole, part = without_part(flat)
        holders, _, own = whole.rpartition(":")
        outer, inner = (tuple(map(int, _INDEX.findall(text))) for text in (holders, own))
        return cls(_INDEX.sub("", whole), outer, inner, part)

    @property
    def variable(self) -> str:
        """The name of the array that it is in. The parts of a complex number or a tuple are arrays of their own."""
        return self.member + self.part

    @property
    def index(self) -> tuple[int, ...]:
        return self.outer + self.inner

    @property
    def label(self) -> str:
        return label(self.variable, self.index)


def label(name: str, index: tuple[int, ...]) -> str:
    """Name one entry of a variable as a Stan program does. The indices count from 1."""
    return f"{name}[{','.join(map(str, index))}]" if index else name


def without_part(name: str) -> tuple[str, str]:
    """Split "z.real" into "z" and ".real"."""
    whole = _PART.sub("", name)
    return whole, name[len(whole) :]


def laid_out(listed: Iterable[Entry], is_matrix: Callable[[list[Entry], int], bool]) -> list[Entry]:
    """Put unconstrained entries, as Stan lists them, in the order of the coordinates.

    Names cannot tell a matrix from an array of vectors, so `is_matrix` is asked wherever that matters. It is given
    the entries of one member, and the coordinate at which they begin.
    """
    ordered: list[Entry] = []
    for _, group in itertools.groupby(listed, lambda entry: (entry.member, entry.outer)):
        entries = list(group)
        shape = max(entry.inner for entry in entries)
        # The sorts are stable, which keeps a real part before its imaginary part.
        if len(shape) >= 2 and min(shape[-2:]) > 1 and is_matrix(entries, len(ordered)):
            ordered += sorted(entries, key=lambda entry: (entry.inner[:-2], entry.inner[-1:], entry.inner[-2:]))
        else:
            ordered += sorted(entries, key=lambda entry: entry.inner)
    return ordered
