"""The per-pair terms, eight at a time.

Kernels in other files inline these, so delete numba's cache after editing them.
"""

from xvario.runtime.compiled import helper
from xvario.runtime.lanes import Lanes, sqrt
from xvario.variogram.engines.tiles import Term


@helper
def pair_term(term: int, tail: Lanes, head: Lanes) -> Lanes:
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
