"""An empirical variogram as the flat arrays that a fit reads."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xvario.fitting.search import Scales
from xvario.geometry.separation import Compasses, Lags
from xvario.geometry.space import Space
from xvario.inputs.metadata import check_format, recorded_space
from xvario.models.parameter import Quantity
from xvario.models.records import Provenance
from xvario.runtime.types import Array, Numeric
from xvario.variogram.marginals import time_lag_numbers


@dataclass(frozen=True, eq=False, kw_only=True)
class FlatVariogram:
    """Arrays over (step, class). Classes that cannot be used have no pairs."""

    empirical: xr.Dataset
    kept: tuple[Hashable, ...]
    classes: tuple[Hashable, ...]
    space: Space
    values: Array
    pairs: Array
    lag: Array
    duration: Array
    height: Array

    @property
    def has_height(self) -> bool:
        return "vertical_lag" in self.empirical.coords

    @property
    def has_time(self) -> bool:
        return "time_lag" in self.empirical.coords

    @property
    def provenance(self) -> Provenance:
        attrs = self.empirical.attrs
        unit = attrs.get("time_unit" if attrs.get("geometry") == "time" else "distance_units")
        geometry = None if "metric" in attrs else attrs.get("geometry")
        return Provenance(
            geometry,
            unit,
            attrs.get("transform"),
            attrs.get("value_units"),
            attrs.get("metric"),
            self.space.own_vertical_units,
        )

    @property
    def scales(self) -> Scales:
        def span(lags: Array) -> tuple[float, float]:
            used = lags[(self.pairs > 0) & (lags > 0)]
            return (float(used.min()), float(used.max())) if used.size else (1.0, 1.0)

        return Scales(
            span(self.space.to_chord(self.lag)),
            self.space.ndim,
            span(self.duration),
            span(self.height) if self.has_height else None,
        )

    def flat(self, array: xr.DataArray) -> Array:
        return _flat(array, self.empirical, self.kept, self.classes)

    def labelled(self, values: Array) -> Quantity:
        """One value for each step, as a number or a DataArray."""
        return over_steps(values, self.empirical, self.kept)

    def separation(self, vectors: list[Array] | None) -> Lags:
        """Over (step, 1, class, node), to broadcast against parameters."""
        lag, height, duration = (
            each[:, None, :, None] for each in (self.lag, self.height, self.duration)
        )
        length = self.space.to_chord(lag)
        components = (
            vectors and [length * vector for vector in vectors] + [height] * self.has_height
        )
        compasses = None
        if vectors and self.space.radius and {"azimuth", "lag_x"}.intersection(self.classes):
            # Each latitude serves some of a sector's nodes, on both sides of its axis alike.
            known, nodes = (
                np.asarray(self.empirical.attrs.get("latitudes", [0.0] * 3)),
                np.arange(vectors[0].shape[-1]),
            )
            latitude = known[(np.minimum(nodes, nodes[::-1]) + 1) % len(known)]
            compasses = Compasses.about(latitude, lag, *vectors)
        return Lags(np.hypot(length, height), components, duration, compasses)


def _flat(
    array: xr.DataArray, like: xr.Dataset, kept: tuple[Hashable, ...], classes: tuple[Hashable, ...]
) -> Array:
    sizes = {dim: like.sizes[dim] for dim in kept + classes}
    values = array.variable.set_dims(sizes).values.astype(np.float64)
    return values.reshape(-1, int(np.prod([sizes[dim] for dim in classes])))


def over_steps(values: Array, like: xr.Dataset, kept: Sequence[Hashable]) -> Quantity:
    if not kept:
        return values[0].item()
    labels = {dim: like[dim].values for dim in kept if dim in like.indexes}
    return xr.DataArray(values.reshape([like.sizes[dim] for dim in kept]), labels, kept)


def as_empirical(empirical: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(empirical, xr.DataArray):
        empirical = empirical.to_dataset(name="semivariance")
    has_lags = isinstance(empirical, xr.Dataset) and {"lag", "lag_x"}.intersection(empirical.dims)
    if not has_lags or "semivariance" not in empirical:
        raise ValueError(
            "This needs an empirical variogram, with semivariance over lag. "
            "Get one with ds.vario.estimate()."
        )
    check_format(empirical)
    return empirical.compute()


def tabulate(empirical: xr.Dataset, keep: tuple[str, ...] = ()) -> FlatVariogram:
    """`keep` names dimensions that would otherwise be classes of one variogram."""
    dims = empirical["semivariance"].dims
    known = ("time_lag", "vertical_lag", "azimuth", "lag_y", "lag_x", "lag")
    classes = tuple(dim for dim in known if dim in dims and dim not in keep)
    kept = tuple(dim for dim in dims if dim not in classes)

    def flat(array: Numeric) -> Array:
        return _flat(xr.DataArray(array) if np.isscalar(array) else array, empirical, kept, classes)

    values, pairs = flat(empirical["semivariance"]), flat(empirical.get("pairs", 1.0))
    lag = flat(empirical["distance" if "distance" in empirical else "lag"])
    duration = np.zeros_like(lag)
    if "duration" in empirical:
        duration = flat(empirical["duration"])
    elif "time_lag" in empirical.coords:
        duration = flat(empirical["time_lag"].copy(data=time_lag_numbers(empirical)))
    height = flat(empirical.get("vertical_distance", empirical.get("vertical_lag", 0.0)))
    usable = (
        np.isfinite(values) & (pairs > 0) & (lag + duration + height > 0)
    )  # every model is 0 at 0
    values, pairs, lag, duration, height = (
        np.where(usable, each, 0.0) for each in (values, pairs, lag, duration, height)
    )
    return FlatVariogram(
        empirical=empirical, kept=kept, classes=classes, space=recorded_space(empirical),
        values=values, pairs=pairs, lag=lag, duration=duration, height=height,
    )  # fmt: skip
