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
from xvario.variogram.engines.tiles import Tile, Work, add_link
from xvario.variogram.estimators.statistic import Increments
from xvario.variogram.estimators.terms import Term
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.classifying import PairList

_OFFSETS_AT_ONCE = 1 << 17
_FIRST_SPACE_AXIS = 4  # of a tile's values, after variable, group, step and pooled

# Reaches are widened by these factors, so that rounding loses no pair. The classes decide exactly.
_CELL_MARGIN = 1 + 1e-6
_CHORD_MARGIN = 1 + 1e-9


class _Overlap(NamedTuple):
    """Along one axis: the parts of two tiles that can pair, and the transform that they need."""

    tail: slice
    head: slice
    offsets: Array  # from tail cell to head cell
    positions: Array  # of those offsets in the circular correlation
    length: int


def _overlap(work: Work, axis: int, reach: int, real: bool) -> _Overlap:
    """Find the cells of two tiles that are at most `reach` cells apart along one spatial axis.

    The transform is just long enough that no wanted offset wraps round onto another. It is `real`
    for the last axis.
    """
    tail_start = work.tail.corner[axis]
    head_start = work.head.corner[axis]
    tail_stop = tail_start + work.tail.values.shape[_FIRST_SPACE_AXIS + axis]
    head_stop = head_start + work.head.values.shape[_FIRST_SPACE_AXIS + axis]
    tail = range(max(tail_start, head_start - reach), min(tail_stop, head_stop + reach))
    head = range(max(head_start, tail_start - reach), min(head_stop, tail_stop + reach))
    offsets = np.arange(max(-reach, head[0] - tail[-1]), min(reach, head[-1] - tail[0]) + 1)
    shifts = offsets - (head[0] - tail[0])
    shortest = max(shifts[-1] + len(tail), len(head) - shifts[0])
    length = scipy.fft.next_fast_len(int(shortest), real)
    return _Overlap(
        tail=slice(tail.start - tail_start, tail.stop - tail_start),
        head=slice(head.start - head_start, head.stop - head_start),
        offsets=offsets,
        positions=shifts % length,
        length=length,
    )


def _forward(overlaps: Sequence[_Overlap], values: Array) -> Array:
    """Fourier-transform the spatial axes, one at a time, to spare the rows of padding."""
    spectrum = scipy.fft.rfft(values, overlaps[-1].length)
    for axis in range(-2, -len(overlaps) - 1, -1):
        spectrum = scipy.fft.fft(spectrum, overlaps[axis].length, axis=axis, overwrite_x=True)
    return spectrum


def _correlate(overlaps: Sequence[_Overlap], factors: Sequence[Product]) -> Array:
    """Sum the correlations of these products, over (group, 1, flat offset)."""
    spectrum = _cross_spectrum(factors[0])
    for product in factors[1:]:
        spectrum += _cross_spectrum(product)
    for axis in range(-len(overlaps), -1):
        spectrum = scipy.fft.ifft(spectrum, axis=axis, overwrite_x=True)
        spectrum = spectrum.take(overlaps[axis].positions, axis=axis)
    sums = scipy.fft.irfft(spectrum, overlaps[-1].length).take(overlaps[-1].positions, axis=-1)
    return sums.reshape(len(sums), 1, -1)


def _cross_spectrum(product: Product) -> Array:
    """Multiply the two spectra of a product, and sum over its columns."""
    if product.tail.shape[1] == 1:
        spectrum = product.tail[:, 0].conj() * product.head[:, 0]
    else:
        spectrum = np.einsum("gc...,gc...->g...", product.tail.conj(), product.head)
    if product.weight != 1:
        spectrum *= product.weight
    return spectrum


@dataclass(frozen=True)
class PlanarGrid:
    """The engine for an evenly spaced grid on the plane.

    `steps` are the signed spacings; tile axes run in the order of the coordinates, reversed.
    """

    steps: tuple[float, ...]

    def __call__(self, classes: PairClasses, term: Term, work: Work) -> Array:
        """Correlate the two tiles, and add the sums at each offset to that offset's class."""
        sums = work.empty_sums(classes)
        overlaps = self._overlaps(classes, work)
        tail_cells = tuple(overlap.tail for overlap in overlaps)
        head_cells = tuple(overlap.head for overlap in overlaps)
        tail, head = factorise(term, work, (tail_cells, head_cells), partial(_forward, overlaps))
        for link in work.links:
            correlations = [
                _correlate(overlaps, parts) for parts in products(term, tail, head, link)
            ]
            offset_count = correlations[0].shape[-1]
            link_sums = np.zeros((work.kinds_of_sum, sums.shape[1], classes.per_time_class))
            for batch in _offset_batches(offset_count, work.is_unordered(link)):
                pairs = self._classified(classes, _offsets(overlaps, batch))
                add_correlations(link_sums, pairs, [array[..., batch] for array in correlations])
            add_link(sums, classes, link, link_sums)
        return sums

    def increments(self, classes: PairClasses, work: Work) -> Iterator[Increments]:
        """Yield the increments offset by offset, each as the difference of two windows.

        Their sign has no meaning, and they have no random key.
        """
        overlaps = self._overlaps(classes, work)
        offset_count = math.prod(len(overlap.offsets) for overlap in overlaps)
        share_of_task = slice(work.part, None, work.parts)
        corner_shift = np.subtract(work.tail.corner, work.head.corner)
        for link in work.links:
            tail = work.tail.at(link.tail)
            head = work.head.at(link.head)
            slots = np.arange(len(tail)) * classes.size + link.time_class * classes.per_time_class
            for batch in _offset_batches(offset_count, work.is_unordered(link)):
                offsets = _offsets(overlaps, batch)
                pairs = self._classified(classes, offsets)
                shifts = offsets[pairs.head[share_of_task]] + corner_shift
                kinds = pairs.kind[share_of_task]
                for shift, kind in zip(shifts.tolist(), kinds.tolist(), strict=True):
                    yield Increments(slots + kind, _differences(tail, head, shift), np.empty(0))

    def _overlaps(self, classes: PairClasses, work: Work) -> list[_Overlap]:
        """Find the overlap of the two tiles along each axis."""
        overlaps = []
        for axis, step in enumerate(self.steps):
            reach = int(classes.reach / abs(step) * _CELL_MARGIN)
            overlaps.append(_overlap(work, axis, reach, real=axis == len(self.steps) - 1))
        return overlaps

    def _classified(self, classes: PairClasses, offsets: Array) -> PairList:
        """Classify offsets, given in cells, as pairs of the origin with a point at that offset."""
        heads = np.ascontiguousarray((offsets * self.steps)[:, ::-1])
        return classes.classify(np.zeros((1, len(self.steps))), heads)


def _offsets(overlaps: Sequence[_Overlap], batch: slice) -> Array:
    """Turn a run of flat offsets into numbers of cells, over (offset, axis)."""
    shape = [len(overlap.offsets) for overlap in overlaps]
    indices = np.unravel_index(np.arange(batch.start, batch.stop), shape)
    along_axes = [overlap.offsets[index] for overlap, index in zip(overlaps, indices, strict=True)]
    return np.column_stack(along_axes)


def _offset_batches(count: int, is_mirrored: bool) -> Iterator[slice]:
    """Cut `count` flat offsets into runs.

    Within one tile and step, the offsets before the middle one mirror those after it. If so, only
    the latter are listed, so that each pair counts once.
    """
    start = count // 2 + 1 if is_mirrored else 0
    for first in range(start, count, _OFFSETS_AT_ONCE):
        yield slice(first, min(first + _OFFSETS_AT_ONCE, count))


def _differences(tail: Array, head: Array, shift: Sequence[int]) -> Array:
    """Subtract each tail cell from the head cell `shift` further on, as far as there is one.

    The values are over (group, column, *space), and the result is over (group, increment).
    """
    tail_cells = []
    head_cells = []
    for cells, tail_side, head_side in zip(shift, tail.shape[2:], head.shape[2:], strict=True):
        tail_cells.append(slice(max(-cells, 0), min(tail_side, head_side - cells)))
        head_cells.append(slice(max(cells, 0), min(tail_side + cells, head_side)))
    differences = np.subtract(head[:, :, *head_cells], tail[:, :, *tail_cells], order="C")
    return differences.reshape(len(tail), -1)


@dataclass(frozen=True, eq=False)
class SphericalGrid:
    """The engine for a grid of latitudes and evenly spaced longitudes, `step` degrees apart.

    Distance depends only on two rows and a longitude offset, so rows are transformed and paired.
    Offsets are not folded, so a grid that closes round the globe needs no special case.
    """

    latitudes: Array
    step: float

    def __call__(self, classes: PairClasses, term: Term, work: Work) -> Array:
        """Correlate each tail row with the band of head rows within its reach."""
        sums = work.empty_sums(classes)
        tail_latitudes = self._latitudes_of(work.tail)
        head_latitudes = self._latitudes_of(work.head)
        overlaps = [self._longitude_overlap(classes, work, np.r_[tail_latitudes, head_latitudes])]
        offsets = overlaps[0].offsets
        zero_offset = len(offsets) // 2
        # Each tail row stands at longitude 0, and each head row at every offset from that.
        tails = classes.space.embed([np.zeros(1), tail_latitudes])
        heads = classes.space.embed([offsets * self.step, head_latitudes[:, None]])
        heads = heads.reshape(len(head_latitudes), len(offsets), 3)
        tail, head = factorise(term, work, ((), ()), partial(_forward, overlaps))
        link_products = [products(term, tail, head, link) for link in work.links]
        shape = (len(work.links), work.kinds_of_sum, sums.shape[1], classes.per_time_class)
        link_sums = np.zeros(shape)
        only_later_rows = all(work.is_unordered(link) for link in work.links)
        for row in range(work.part, len(tail_latitudes), work.parts):
            gaps = np.linalg.norm(heads[:, zero_offset] - tails[row], axis=-1)
            near_rows = np.flatnonzero(gaps <= classes.reach * _CHORD_MARGIN)
            if only_later_rows:
                near_rows = near_rows[near_rows >= row]
            if not len(near_rows):
                continue
            band = slice(near_rows[0], near_rows[-1] + 1)
            pairs = classes.classify(tails[row : row + 1], heads[band].reshape(-1, 3))
            for link, totals, quantities in zip(work.links, link_sums, link_products, strict=True):
                correlations = [
                    _correlate(overlaps, [_between_rows(product, row, band) for product in parts])
                    for parts in quantities
                ]
                if work.is_unordered(link):  # count only the cells after this one
                    itself = (row - band.start) * len(offsets) + zero_offset
                    correlations[0][..., : itself + 1] = 0
                add_correlations(totals, pairs, correlations)
        for link, totals in zip(work.links, link_sums, strict=True):
            add_link(sums, classes, link, totals)
        return sums

    def _latitudes_of(self, tile: Tile) -> Array:
        first_row = tile.corner[0]
        return self.latitudes[first_row : first_row + tile.values.shape[_FIRST_SPACE_AXIS]]

    def _longitude_overlap(self, classes: PairClasses, work: Work, latitudes: Array) -> _Overlap:
        """Find the longitude offsets that are within reach in the most poleward of these rows."""
        columns = work.tail.values.shape[_FIRST_SPACE_AXIS + 1]
        largest_offset = _overlap(work, 1, columns, real=True).offsets[-1]
        poleward = np.abs(latitudes).max(keepdims=True)
        ring = classes.space.embed([np.arange(largest_offset + 1) * self.step, poleward])
        is_near = np.linalg.norm(ring - ring[0], axis=-1) <= classes.reach * _CHORD_MARGIN
        return _overlap(work, 1, int(np.flatnonzero(is_near)[-1]), real=True)


def _between_rows(product: Product, row: int, band: slice) -> Product:
    """Restrict a product to one row of the tail and a band of rows of the head."""
    return Product(product.weight, product.tail[:, :, row : row + 1], product.head[:, :, band])
