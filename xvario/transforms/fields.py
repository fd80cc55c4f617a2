"""Transforms that give a Gaussian field another distribution. All are lazy.

Those that need the field's `mean` and `variance` take them from the field, member by member,
unless they are given. Give the model's (0 and its sill) to make each cell independent of the rest.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.field import elementwise
from xvario.inputs.summaries import second_pass
from xvario.runtime.chunks import without_empty_chunks
from xvario.runtime.errors import choose
from xvario.runtime.types import Array
from xvario.transforms.normalizers import BoxCox

__all__ = [
    "arcsine", "binary", "box_cox", "discrete", "force_moments", "lognormal", "u_quadratic",
    "uniform", "zinn_harvey",
]  # fmt: skip


def _moments(field: xr.DataArray, mean: Any, variance: Any) -> tuple[xr.DataArray, Any, Any]:
    """The field to go on with, its mean and its standard deviation."""
    dims = [dim for dim in field.dims if dim not in ("member", "component", "variable", "model")]
    field = field.copy(deep=False, data=without_empty_chunks(field.data))
    wanted = (mean, field.mean), (variance, field.std)
    (field,), found = second_pass([field], [find(dims) for given, find in wanted if given is None])
    centre = found[0] if mean is None else mean
    return field, centre, found[-1] if variance is None else _root(variance)


def _root(variance: Any) -> Any:
    if not np.all(variance > 0):
        raise ValueError(f"variance={variance!r} must be positive.")
    return variance**0.5


def _finish(result: Any, field: xr.DataArray, name: str) -> xr.DataArray:
    result = result.transpose(*field.dims, ...).rename(field.name).assign_coords(field.coords)
    result.attrs = {key: value for key, value in field.attrs.items() if key != "units"}
    result.attrs["field_transform"] = ", ".join(
        filter(None, [field.attrs.get("field_transform"), name])
    )
    return result


def _probability(field: xr.DataArray, centre: Any, spread: Any) -> Any:
    return elementwise(scipy.special.ndtr, (field - centre) / spread)


def binary(
    field: xr.DataArray, threshold: Any = None, lower: Any = 0.0, upper: Any = 1.0
) -> xr.DataArray:
    """`lower` up to the threshold, which is by default the mean, and `upper` above it."""
    field, threshold, _ = _moments(field, threshold, 1.0)
    return _finish(
        xr.where(field > threshold, upper, lower).where(field.notnull()), field, "binary"
    )


def discrete(
    field: xr.DataArray,
    values: Sequence[float],
    thresholds: str | Sequence[float] = "arithmetic",
    *,
    mean: Any = None,
    variance: Any = None,
) -> xr.DataArray:
    """One of `values` for each class: between given `thresholds`, halfway between the values
    (``"arithmetic"``), or equally likely (``"equal"``)."""
    levels, classed = np.asarray(values, dtype=np.float64), field
    if not isinstance(thresholds, str):
        edges = np.asarray(thresholds, dtype=np.float64)
    elif choose("thresholds", thresholds, ("arithmetic", "equal")) == "arithmetic":
        levels = np.sort(levels)
        edges = (levels[1:] + levels[:-1]) / 2
    else:
        edges, classed = (
            np.arange(1, len(levels)) / len(levels),
            _probability(*_moments(field, mean, variance)),
        )
    if len(edges) != len(levels) - 1 or (np.diff(edges) <= 0).any():
        raise ValueError(f"{len(levels)} values need {len(levels) - 1} increasing thresholds.")
    return _finish(elementwise(_classify, classed, edges=edges, levels=levels), field, "discrete")


def _classify(values: Array, edges: Array, levels: Array) -> Array:
    return np.where(np.isnan(values), np.nan, levels[np.searchsorted(edges, values)])


def box_cox(field: xr.DataArray, lmbda: float, shift: float = 0.0) -> xr.DataArray:
    """The field whose `BoxCox` transform is this one."""
    return _finish(elementwise(BoxCox(lmbda, shift).inverse, field), field, "box_cox")


def lognormal(field: xr.DataArray) -> xr.DataArray:
    """The exponential of the field."""
    return _finish(np.exp(field), field, "lognormal")


def zinn_harvey(
    field: xr.DataArray, connected: str = "high", *, mean: Any = None, variance: Any = None
) -> xr.DataArray:
    """The same normal distribution, with the ``"high"`` or ``"low"`` values connected."""
    sign = -1 if choose("connected", connected, ("high", "low")) == "high" else 1
    field, centre, spread = _moments(field, mean, variance)
    beyond = elementwise(scipy.special.erfc, abs(field - centre) / (spread * np.sqrt(2)))
    scores: Any = elementwise(scipy.special.ndtri, beyond.clip(1e-300, 1 - 1e-16))
    return _finish(centre - sign * spread * scores, field, "zinn_harvey")


def force_moments(field: xr.DataArray, mean: Any = 0.0, variance: Any = 1.0) -> xr.DataArray:
    """Shift and scale each member to have exactly this mean and variance."""
    field, centre, spread = _moments(field, None, None)
    wanted = spread if variance is None else _root(variance)
    return _finish((field - centre) / spread * wanted + mean, field, "force_moments")


def uniform(
    field: xr.DataArray,
    low: float = 0.0,
    high: float = 1.0,
    *,
    mean: Any = None,
    variance: Any = None,
) -> xr.DataArray:
    """Uniform between `low` and `high`."""
    return _finish(
        low + (high - low) * _probability(*_moments(field, mean, variance)), field, "uniform"
    )


def _within(
    field: xr.DataArray, shape: Any, reach: float, limits: tuple[Any, Any], moments: tuple[Any, Any]
) -> Any:
    """`shape` maps (-1, 1) onto itself; `reach` is the half-width that keeps the variance."""
    field, centre, spread = _moments(field, *moments)
    low, high = (
        centre + side * reach * spread if each is None else each
        for side, each in zip((-1, 1), limits, strict=True)
    )
    return shape(2 * _probability(field, centre, spread) - 1) * (high - low) / 2 + (low + high) / 2


def arcsine(
    field: xr.DataArray,
    low: Any = None,
    high: Any = None,
    *,
    mean: Any = None,
    variance: Any = None,
) -> xr.DataArray:
    """Arcsine-distributed between `low` and `high`, which by default keep mean and variance."""
    return _finish(
        _within(field, lambda x: np.sin(x * np.pi / 2), 2**0.5, (low, high), (mean, variance)),
        field,
        "arcsine",
    )


def u_quadratic(
    field: xr.DataArray,
    low: Any = None,
    high: Any = None,
    *,
    mean: Any = None,
    variance: Any = None,
) -> xr.DataArray:
    """U-quadratic between `low` and `high`, which by default keep mean and variance."""
    return _finish(
        _within(field, np.cbrt, (5 / 3) ** 0.5, (low, high), (mean, variance)), field, "u_quadratic"
    )
