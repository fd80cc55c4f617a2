"""An empirical variogram as the flat arrays that a fit reads."""

import math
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
from xvario.runtime.types import Array
from xvario.variogram.marginals import time_lag_numbers

_CLASS_DIMS = ("time_lag", "vertical_lag", "azimuth", "lag_y", "lag_x", "lag")
_EQUATOR = (0.0, 0.0, 0.0)  # for a variogram that did not record the latitudes of its data


@dataclass(frozen=True, eq=False, kw_only=True)
class FlatVariogram:
    """A variogram whose arrays are all over (step, class).

    A class is one index of the dimensions `classes`, such as a direction and a lag. A step is one
    index of the other dimensions, `kept`, and gets its own parameters. A class that cannot be used
    has 0 in every array.
    """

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
    def is_directional(self) -> bool:
        """Tell whether the classes differ in direction, as sectors or as the cells of a map."""
        return "azimuth" in self.classes or "lag_x" in self.classes

    @property
    def provenance(self) -> Provenance:
        """Give the space and the units of the variogram, for a fitted model to remember."""
        attrs = self.empirical.attrs
        lags_are_times = attrs.get("geometry") == "time"
        return Provenance(
            geometry=None if "metric" in attrs else attrs.get("geometry"),
            distance_units=attrs.get("time_unit" if lags_are_times else "distance_units"),
            transform=attrs.get("transform"),
            value_units=attrs.get("value_units"),
            metric=attrs.get("metric"),
            vertical_units=self.space.own_vertical_units,
            covariates=attrs.get("trend_covariates"),
        )

    @property
    def scales(self) -> Scales:
        """Give the shortest and the longest lags that have pairs."""

        def span(lags: Array) -> tuple[float, float]:
            used = lags[(self.pairs > 0) & (lags > 0)]
            return (float(used.min()), float(used.max())) if used.size else (1.0, 1.0)

        return Scales(
            distance=span(self.space.to_chord(self.lag)),
            ndim=self.space.ndim,
            duration=span(self.duration),
            height=span(self.height) if self.has_height else None,
        )

    def flat(self, array: xr.DataArray) -> Array:
        """Broadcast an array against the variogram, and flatten it to (step, class)."""
        return _flat(array, self.empirical, self.kept, self.classes)

    def labelled(self, values: Array) -> Quantity:
        """Label one value for each step, giving a DataArray, or a number if nothing is kept."""
        return over_steps(values, self.empirical, self.kept)

    def separation(self, vectors: list[Array] | None) -> Lags:
        """Build the lags at which a model is evaluated, over (step, 1, class, node).

        `vectors` are the directions that `sectors` samples in each class, or None for an isotropic
        model. The second axis is left for trial values of the parameters.
        """
        lag = self.lag[:, None, :, None]
        height = self.height[:, None, :, None]
        duration = self.duration[:, None, :, None]
        chord = self.space.to_chord(lag)
        components = None
        compasses = None
        if vectors:
            components = [chord * vector for vector in vectors]
            if self.has_height:
                components.append(height)
            if self.space.radius and self.is_directional:
                latitudes = self._latitude_of_nodes(vectors[0].shape[-1])
                compasses = Compasses.about(latitudes, lag, *vectors)
        return Lags(np.hypot(chord, height), components, duration, compasses)

    def _latitude_of_nodes(self, count: int) -> Array:
        """Deal the data's typical latitudes to a sector's nodes, alike on both sides of its axis.

        How north turns along a lag depends on the latitude, so the mean over nodes covers that too.
        """
        latitudes = np.asarray(self.empirical.attrs.get("latitudes", _EQUATOR))
        nodes = np.arange(count)
        from_nearer_edge = np.minimum(nodes, nodes[::-1])
        return latitudes[(from_nearer_edge + 1) % len(latitudes)]


def _flat(
    array: xr.DataArray, like: xr.Dataset, kept: tuple[Hashable, ...], classes: tuple[Hashable, ...]
) -> Array:
    """Broadcast an array to the sizes of `like`, and merge `kept` and `classes` into two axes."""
    sizes = {dim: like.sizes[dim] for dim in kept + classes}
    values = array.variable.set_dims(sizes).values.astype(np.float64)
    return values.reshape(-1, math.prod(sizes[dim] for dim in classes))


def over_steps(values: Array, like: xr.Dataset, kept: Sequence[Hashable]) -> Quantity:
    """Reshape one value for each step to the dimensions `kept`, with the labels of `like`.

    Without such dimensions, return the single value as a number.
    """
    if not kept:
        return values[0].item()
    labels = {dim: like[dim].values for dim in kept if dim in like.indexes}
    return xr.DataArray(values.reshape([like.sizes[dim] for dim in kept]), labels, kept)


def as_empirical(empirical: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Check that an argument is an empirical variogram, and return it as a computed Dataset."""
    if isinstance(empirical, xr.DataArray):
        empirical = empirical.to_dataset(name="semivariance")

    def refusal(cause: str) -> ValueError:
        return ValueError(
            f"This needs an empirical variogram, with semivariance over lag, but {cause}. "
            "Get one with ds.vario.estimate()."
        )

    if not isinstance(empirical, xr.Dataset):
        raise refusal(f"was given a {type(empirical).__name__}")
    if "lag" not in empirical.dims and "lag_x" not in empirical.dims:
        raise refusal("there is no dimension 'lag'")
    if "semivariance" not in empirical:
        raise refusal("there is no variable 'semivariance'")
    check_format(empirical)
    return empirical.compute()


def tabulate(empirical: xr.Dataset, keep: tuple[str, ...] = ()) -> FlatVariogram:
    """Flatten a variogram. `keep` names dimensions to treat as steps, and not as classes."""
    dims = empirical["semivariance"].dims
    classes = tuple(dim for dim in _CLASS_DIMS if dim in dims and dim not in keep)
    kept = tuple(dim for dim in dims if dim not in classes)

    def flat(array: xr.DataArray | float) -> Array:
        return _flat(xr.DataArray(array), empirical, kept, classes)

    values = flat(empirical["semivariance"])
    pairs = flat(empirical.get("pairs", 1.0))
    # The mean lags of the pairs are best. Without them, the classes' own labels stand in.
    lag = flat(empirical["distance" if "distance" in empirical else "lag"])
    height = flat(empirical.get("vertical_distance", empirical.get("vertical_lag", 0.0)))
    if "duration" in empirical:
        duration = flat(empirical["duration"])
    elif "time_lag" in empirical.coords:
        duration = flat(empirical["time_lag"].copy(data=time_lag_numbers(empirical)))
    else:
        duration = np.zeros_like(lag)

    is_apart = lag + duration + height > 0  # every model is 0 at the origin, so that says nothing
    is_usable = np.isfinite(values) & (pairs > 0) & is_apart
    return FlatVariogram(
        empirical=empirical,
        kept=kept,
        classes=classes,
        space=recorded_space(empirical),
        values=np.where(is_usable, values, 0.0),
        pairs=np.where(is_usable, pairs, 0.0),
        lag=np.where(is_usable, lag, 0.0),
        duration=np.where(is_usable, duration, 0.0),
        height=np.where(is_usable, height, 0.0),
    )
