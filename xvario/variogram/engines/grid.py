"""Regular grids: FFT correlations give the exact sums at every offset, under any mask.

All pairs of cells with one offset have one class, and the sum of a product over them is a
correlation (Marcotte 1996). `products` says which correlations make up a term. The cost grows as
n log n with the cells, whatever the number of pairs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from xvario.runtime.types import Array
from xvario.variogram.engines.products import Product, add_correlations, factorise, products
from xvario.variogram.engines.tiles import Work, add_link
from xvario.variogram.estimators.statistic import Increments
from xvario.variogram.estimators.terms import Term
from xvario.variogram.lags.classes import PairClasses, PairList

_OFFSETS_AT_ONCE = 1 << 17


class _Overlap(NamedTuple):
    """Along one axis: the parts of two tiles that can pair, and the transform that they need."""

    tail: slice
    head: slice
    offsets: Array  # from tail cell to head cell
    positions: Array  # of those offsets in the circular correlation
    length: int


def _overlap(work: Work, axis: int, reach: int, real: bool) -> _Overlap:
    a, b = work.tail.corner[axis], work.head.corner[axis]
    a_end, b_end = a + work.tail.values.shape[4 + axis], b + work.head.values.shape[4 + axis]
    tail = range(max(a, b - reach), min(a_end, b_end + reach))
    head = range(max(b, a - reach), min(b_end, a_end + reach))
    offsets = np.arange(max(-reach, head[0] - tail[-1]), min(reach, head[-1] - tail[0]) + 1)
    shifts = offsets - (head[0] - tail[0])
    length = scipy.fft.next_fast_len(int(max(shifts[-1] + len(tail), len(head) - shifts[0])), real)
    windows = slice(tail.start - a, tail.stop - a), slice(head.start - b, head.stop - b)
    return _Overlap(*windows, offsets, shifts % length, length)


def _forward(overlaps: Sequence[_Overlap], values: Array) -> Array:
    """One axis at a time, so that the rows of padding are never transformed."""
    spectrum = scipy.fft.rfft(values, overlaps[-1].length)
    for axis in range(-2, -len(overlaps) - 1, -1):
        spectrum = scipy.fft.fft(spectrum, overlaps[axis].length, axis=axis, overwrite_x=True)
    return spectrum


def _correlate(overlaps: Sequence[_Overlap], factors: Sequence[Product]) -> Array:
    """The sum of the correlations, over (group, 1, flat offset)."""
    spectrum = _cross_spectrum(factors[0])
    for product in factors[1:]:
        spectrum += _cross_spectrum(product)
    for axis in range(-len(overlaps), -1):
        spectrum = scipy.fft.ifft(spectrum, axis=axis, overwrite_x=True)
        spectrum = spectrum.take(overlaps[axis].positions, axis=axis)
    sums = scipy.fft.irfft(spectrum, overlaps[-1].length).take(overlaps[-1].positions, axis=-1)
    return sums.reshape(len(sums), 1, -1)


def _cross_spectrum(product: Product) -> Array:
    if product.tail.shape[1] == 1:
        spectrum = product.tail[:, 0].conj() * product.head[:, 0]
    else:
        spectrum = np.einsum("gc...,gc...->g...", product.tail.conj(), product.head)
    if product.weight != 1:
        spectrum *= product.weight
    return spectrum


@dataclass(frozen=True)
class PlanarGrid:
    """`steps` are the signed spacings; tile axes run in the order of the coordinates, reversed."""

    steps: tuple[float, ...]

    def __call__(self, classes: PairClasses, term: Term, work: Work) -> Array:
        sums = work.empty_sums(classes)
        overlaps = self._overlaps(classes, work)
        tails, heads = zip(*((overlap.tail, overlap.head) for overlap in overlaps), strict=True)
        tail, head = factorise(
            term,
            work,
            (tails, heads),
            partial(_forward, overlaps),
        )
        for link in work.links:
            summed = [_correlate(overlaps, each) for each in products(term, tail, head, link)]
            counts = summed[0]
            # Within one tile and step, the offsets before the middle one mirror those after it.
            start = counts.shape[-1] // 2 + 1 if work.same and link.is_simultaneous else 0
            found = np.zeros((work.kinds_of_sum, sums.shape[1], classes.per_time_class))
            for first in range(start, counts.shape[-1], _OFFSETS_AT_ONCE):
                batch = slice(first, min(first + _OFFSETS_AT_ONCE, counts.shape[-1]))
                pairs = self._classified(classes, _offsets(overlaps, batch))
                add_correlations(found, pairs, [each[..., batch] for each in summed])
            add_link(sums, classes, link, found)
        return sums

    def increments(self, classes: PairClasses, work: Work) -> Iterator[Increments]:
        """Those of one offset are the difference of two windows. They have no sign and no key."""
        overlaps = self._overlaps(classes, work)
        count = math.prod(len(each.offsets) for each in overlaps)
        for link in work.links:
            tail, head = work.tail.at(link.tail), work.head.at(link.head)
            slots = np.arange(len(tail)) * classes.size + link.time_class * classes.per_time_class
            start = count // 2 + 1 if work.same and link.is_simultaneous else 0
            for first in range(start, count, _OFFSETS_AT_ONCE):
                offsets = _offsets(overlaps, slice(first, min(first + _OFFSETS_AT_ONCE, count)))
                pairs, own = self._classified(classes, offsets), slice(work.part, None, work.parts)
                shifts = offsets[pairs.head[own]] + work.tail.corner - np.array(work.head.corner)
                for shift, kind in zip(shifts.tolist(), pairs.kind[own].tolist(), strict=True):
                    sides = list(zip(shift, tail.shape[2:], head.shape[2:], strict=True))
                    here = [slice(max(-by, 0), min(a, b - by)) for by, a, b in sides]
                    there = [slice(max(by, 0), min(a + by, b)) for by, a, b in sides]
                    values = np.subtract(head[:, :, *there], tail[:, :, *here], order="C")
                    yield Increments(slots + kind, values.reshape(len(tail), -1), np.empty(0))

    def _overlaps(self, classes: PairClasses, work: Work) -> list[_Overlap]:
        last = len(self.steps) - 1
        return [
            _overlap(work, axis, int(classes.reach / abs(step) * (1 + 1e-6)), axis == last)
            for axis, step in enumerate(self.steps)
        ]

    def _classified(self, classes: PairClasses, offsets: Array) -> PairList:
        heads = np.ascontiguousarray((offsets * self.steps)[:, ::-1])
        return classes.classify(np.zeros((1, len(self.steps))), heads)


def _offsets(overlaps: Sequence[_Overlap], batch: slice) -> Array:
    """Over (offset, axis), for a run of the flat offsets."""
    shape = [len(each.offsets) for each in overlaps]
    index = np.unravel_index(np.arange(batch.start, batch.stop), shape)
    return np.column_stack([each.offsets[i] for each, i in zip(overlaps, index, strict=True)])


@dataclass(frozen=True, eq=False)
class SphericalGrid:
    """Distance depends on two rows and a longitude offset: transform along rows, and pair them.

    Offsets are not folded, so a grid that closes round the globe needs no special case.
    """

    latitudes: Array
    step: float

    def __call__(self, classes: PairClasses, term: Term, work: Work) -> Array:
        sums = work.empty_sums(classes)
        tail_rows, head_rows = (
            self.latitudes[tile.corner[0] : tile.corner[0] + tile.values.shape[4]]
            for tile in (work.tail, work.head)
        )
        overlaps = [_overlap(work, 1, work.tail.values.shape[5], real=True)]
        overlaps = [self._narrowed(classes, work, overlaps[0], np.r_[tail_rows, head_rows])]
        offsets = overlaps[0].offsets
        heads = classes.space.embed([offsets * self.step, head_rows[:, None]])
        heads = heads.reshape(len(head_rows), len(offsets), 3)
        tails = classes.space.embed([np.zeros(1), tail_rows])
        tail, head = factorise(term, work, ((), ()), partial(_forward, overlaps))
        factors = [products(term, tail, head, link) for link in work.links]
        found = np.zeros(
            (len(work.links), work.kinds_of_sum, sums.shape[1], classes.per_time_class)
        )
        only_later = work.same and all(link.is_simultaneous for link in work.links)
        for row in range(work.part, len(tail_rows), work.parts):
            gaps = np.linalg.norm(heads[:, len(offsets) // 2] - tails[row], axis=-1)
            near = np.flatnonzero(gaps <= classes.reach * (1 + 1e-9))
            near = near[near >= row] if only_later else near
            if not len(near):
                continue
            band = slice(near[0], near[-1] + 1)
            pairs = classes.classify(tails[row : row + 1], heads[band].reshape(-1, 3))
            for link, totals, own in zip(work.links, found, factors, strict=True):
                summed = [
                    _correlate(overlaps, [_between_rows(product, row, band) for product in each])
                    for each in own
                ]
                if work.same and link.is_simultaneous:  # only the cells after this one
                    summed[0][..., : (row - band.start) * len(offsets) + len(offsets) // 2 + 1] = 0
                add_correlations(totals, pairs, summed)
        for link, totals in zip(work.links, found, strict=True):
            add_link(sums, classes, link, totals)
        return sums

    def _narrowed(self, classes: PairClasses, work: Work, full: _Overlap, rows: Array) -> _Overlap:
        """Leave out longitude offsets that are out of reach even in the most poleward row."""
        poleward = np.abs(rows).max(keepdims=True)
        ring = classes.space.embed([np.arange(full.offsets[-1] + 1) * self.step, poleward])
        near = np.linalg.norm(ring - ring[0], axis=-1) <= classes.reach * (1 + 1e-9)
        return _overlap(work, 1, int(np.flatnonzero(near)[-1]), real=True)


def _between_rows(product: Product, row: int, band: slice) -> Product:
    return Product(product.weight, product.tail[:, :, row : row + 1], product.head[:, :, band])
