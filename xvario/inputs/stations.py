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
    """How stations that move were split into sites.

    `sites`, over (station, time), says where each station was. `owners` holds the station of each
    site, and `labels` the data's own coordinates.
    """

    sites: xr.Variable
    labels: xr.Dataset
    owners: Array

    def restore(self, result: xr.Dataset) -> xr.Dataset:
        """Turn a result over the sites into one over the stations."""
        station, time = self.sites.dims
        steps = xr.Variable([time], np.arange(self.sites.shape[1]))
        replaced = [name for name in result.coords if {station, time} & set(result[name].dims)]
        by_station = result.drop_vars(replaced).isel({station: self.sites, time: steps})
        return by_station.assign_coords(self.labels.coords)


def with_fixed_sites(
    dataset: xr.Dataset, name: str, locations: Locations, *, may_split: bool
) -> tuple[xr.Dataset, Locations, Relocations | None]:
    """Take time out of the coordinates of the variable `name`, if they are those of stations.

    Stations that move are split into sites if `may_split`, which the `Relocations` then record.
    Where nothing can be done, the dataset and the locations are returned as they are.
    """
    unchanged = (dataset, locations, None)
    time = _time_of_series(dataset, locations)
    if time is None:
        return unchanged
    site_dims = tuple(dim for dim in locations.dims if dim != time)
    axes = [
        axis.set_dims(locations.sizes).transpose(*site_dims, time) for axis in locations.coordinates
    ]
    is_present = sum(axes[1:], start=axes[0]).notnull()
    relocations = None
    if any((axis.max([time]) > axis.min([time])).any() for axis in axes):
        sites = _number_sites(axes) if may_split and len(site_dims) == 1 else None
        if sites is None:
            return unchanged
        relocations = _relocations(sites, dataset[name].coords.to_dataset(), len(axes))
        owners = relocations.owners
        is_at_site = sites[owners] == xr.Variable(site_dims, np.arange(len(owners)))
        is_present = is_present[owners] & is_at_site
        dataset = dataset.isel({site_dims[0]: owners})
        axes = [axis[owners].where(is_present) for axis in axes]
    fixed_axes = tuple(
        xr.Variable(site_dims, axis.max([time]).data, given.attrs)
        for axis, given in zip(axes, locations.coordinates, strict=True)
    )
    values = dataset.variables[name]
    values = values.copy(deep=False, data=values.where(is_present).transpose(*values.dims).data)
    coordinates = dict(zip(locations.space.names, fixed_axes, strict=True))
    dataset = dataset.assign({name: values, **coordinates})
    return dataset, replace(locations, coordinates=fixed_axes, dims=site_dims), relocations


def _time_of_series(dataset: xr.Dataset, locations: Locations) -> Hashable | None:
    """Name the dimension of time along which the coordinates of several stations run, if any."""
    if len(locations.dims) < 2 or is_lazy(*locations.coordinates):
        return None
    for dim in locations.dims:
        has_dates = dim in dataset.indexes and is_calendar(dataset.variables[dim])
        if (dim == "time" or has_dates) and dim not in locations.space.names:
            is_one_track = any(axis.dims == (dim,) for axis in locations.coordinates)
            return None if is_one_track else dim
    return None


def _number_sites(axes: Sequence[xr.Variable]) -> xr.Variable | None:
    """Number each position of each station, over (station, time); None if most steps move."""
    stations = np.indices(axes[0].shape)[0]
    columns = [stations.ravel(), *(axis.values.ravel() for axis in axes)]
    table = pd.DataFrame(np.column_stack(columns))
    sites = table.groupby([*table], dropna=False).ngroup().to_numpy()
    is_placed = table.notna().all(axis=1).to_numpy()
    moves = len(np.unique(sites[is_placed])) - len(stations)
    chances_to_move = is_placed.sum() - len(stations)
    if 2 * moves > chances_to_move:
        return None
    return xr.Variable(axes[0].dims, sites.reshape(stations.shape))


def _relocations(sites: xr.Variable, labels: xr.Dataset, axis_count: int) -> Relocations:
    """Find the station of each site, and refuse a table of sites that would not fit in memory."""
    step_count = sites.shape[1]
    _, first_cells = np.unique(sites.values, return_index=True)
    table_count = axis_count + 2  # the coordinates, the values and the sites
    size = 8.0 * len(first_cells) * step_count * table_count
    remedy = "Select fewer steps at a time, or give each station one position."
    ensure_fits(size, "The series of the stations that move", remedy, copies=2, in_task=False)
    return Relocations(sites=sites, labels=labels, owners=first_cells // step_count)
