"""The term that each pair adds to its class, and the raw sums that engines return.

Kernels in other files inline `pair_term`, so delete numba's cache after editing it.
"""

from enum import IntEnum

from xvario.runtime.compiled import helper
from xvario.runtime.lanes import Lanes, sqrt

# Raw sums have the shape (these kinds, group, class). Those of any two sets of pairs add up.
# All but COUNT are sums of a quantity times the pair's weight, which is 1 unless weights are given.
KINDS_OF_SUM = 6
COUNT, DISTANCE, TERM, WEIGHT, DURATION, HEIGHT = range(KINDS_OF_SUM)


class Term(IntEnum):
    """What is summed over pairs with the values a and b."""

    SQUARE = 0  # (a - b)²
    PRODUCT = 1  # a b
    ROOT = 2  # √|a - b|
    ABSOLUTE = 3  # |a - b|
    QUARTIC = 4  # (a - b)⁴

    @property
    def is_quadratic(self) -> bool:
        """Tell whether the term is made of products, so that FFTs or moments can sum it."""
        return self <= Term.PRODUCT


@helper
def pair_term(term: int, tail: Lanes, head: Lanes) -> Lanes:
    """Evaluate a `Term` for eight pairs. It is NaN where either value is."""
    difference = head - tail
    if term == Term.SQUARE:
        return difference * difference
    if term == Term.ROOT:
        return sqrt(abs(difference))
    if term == Term.PRODUCT:
        return head * tail
    if term == Term.ABSOLUTE:
        return abs(difference)
    return (difference * difference) * (difference * difference)
