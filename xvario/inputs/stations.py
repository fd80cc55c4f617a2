"""Stations whose coordinates run along time, as concatenating files leaves them.

Time is no dimension of space. So each position that a station has had becomes a site of its own,
with gaps while the station is elsewhere. Platforms that move at most steps are left as they are:
each of their observations has its own place and time.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xvario.inputs.coordinates import Locations
from xvario.inputs.times import is_calendar
from xvario.runtime.chunks import is_lazy
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Relocations:
    """`sites` (station, time) says where each station was, and `labels` are the data's own."""

    sites: xr.Variable
    labels: xr.Dataset
    owners: Array  # the station of each site

    def restore(self, result: xr.Dataset) -> xr.Dataset:
        """A result over the sites, as one over the stations."""
        station, time = self.sites.dims
        steps = xr.Variable([time], np.arange(self.sites.shape[1]))
        own = [name for name, each in result.coords.items() if {station, time} & set(each.dims)]
        return (
            result.drop_vars(own)
            .isel({station: self.sites, time: steps})
            .assign_coords(self.labels.coords)
        )


def with_fixed_sites(
    dataset: xr.Dataset, name: str, locations: Locations, *, may_split: bool
) -> tuple[xr.Dataset, Locations, Relocations | None]:
    axes, names, dims = locations.coordinates, locations.space.names, locations.dims
    time = next((dim for dim in dims if _is_time(dataset, dim) and dim not in names), None)
    if time is None or len(dims) < 2 or is_lazy(*axes) or any(a.dims == (time,) for a in axes):
        return dataset, locations, None
    rest, relocations = tuple(dim for dim in dims if dim != time), None
    axes = tuple(axis.set_dims(locations.sizes).transpose(*rest, time) for axis in axes)
    present = sum(axes[1:], start=axes[0]).notnull()
    if any((axis.max([time]) > axis.min([time])).any() for axis in axes):
        sites = _sites(axes) if may_split and len(rest) == 1 else None
        if sites is None:
            return dataset, locations, None
        count, (station,) = int(sites.max()) + 1, rest
        remedy = "Select fewer steps at a time, or give each station one position."
        size = 8.0 * count * locations.sizes[time] * (len(axes) + 2)
        ensure_fits(size, "The series of the stations that move", remedy, copies=2, in_task=False)
        owners = np.unique(sites.values, return_index=True)[1] // sites.shape[1]
        labels = dataset[name].coords.to_dataset()
        relocations = Relocations(sites=sites, labels=labels, owners=owners)
        present = present[owners] & (sites[owners] == xr.Variable([station], np.arange(count)))
        dataset, axes = (
            dataset.isel({station: owners}),
            tuple(a[owners].where(present) for a in axes),
        )
    fixed = tuple(
        xr.Variable(rest, axis.max([time]).data, given.attrs)
        for axis, given in zip(axes, locations.coordinates, strict=True)
    )
    values = dataset.variables[name]
    kept = values.copy(deep=False, data=values.where(present).transpose(*values.dims).data)
    dataset = dataset.assign({name: kept, **dict(zip(names, fixed, strict=True))})
    return dataset, replace(locations, coordinates=fixed, dims=rest), relocations


def _is_time(dataset: xr.Dataset, dim: Hashable) -> bool:
    return dim == "time" or (dim in dataset.indexes and is_calendar(dataset.variables[dim]))


def _sites(axes: Sequence[xr.Variable]) -> xr.Variable | None:
    """The number of each (station, position) over (station, time); None if most steps move."""
    stations = np.indices(axes[0].shape)[0]
    table = pd.DataFrame(
        np.column_stack([each.ravel() for each in (stations, *(a.values for a in axes))])
    )
    sites = table.groupby([*table], dropna=False).ngroup().to_numpy()
    placed = table.notna().all(axis=1).to_numpy()
    moves, chances = len(np.unique(sites[placed])) - len(stations), placed.sum() - len(stations)
    return (
        xr.Variable(axes[0].dims, sites.reshape(stations.shape)) if 2 * moves <= chances else None
    )
