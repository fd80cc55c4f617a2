"""Station series with gaps: matrix products give the pooled sums of every pair of stations."""

import numpy as np

from xvario.runtime.types import Array
from xvario.variogram.classes import PairClasses
from xvario.variogram.engines.pairs import link_sets, pair_blocks
from xvario.variogram.engines.products import Product, add_classified, factorise, products
from xvario.variogram.tiles import DURATION, Term, Work, add_link


def series_sums(classes: PairClasses, term: Term, work: Work) -> Array:
    sums = work.empty_sums(classes)
    tail, head = factorise(term, work, work.tail.values[0], work.head.values[0], np.asarray)
    for unordered, links in link_sets(work):
        factors = [products(term, tail, head, link) for link in links]
        found = np.zeros((len(links), DURATION, sums.shape[1], classes.per_time_class))
        for rows, columns, pairs in pair_blocks(classes, work, unordered):
            for totals, (count, terms) in zip(found, factors, strict=True):
                summed = _multiply(terms[0], rows, columns)
                for product in terms[1:]:
                    summed += _multiply(product, rows, columns)
                add_classified(totals, pairs, _multiply(count, rows, columns), summed)
        for link, totals in zip(links, found, strict=True):
            add_link(sums, classes, link, totals)
    return sums


def _multiply(product: Product, rows: slice, columns: slice) -> Array:
    result = product.tail[..., rows].swapaxes(1, 2) @ product.head[..., columns]
    if product.weight != 1:
        result *= product.weight
    return result
