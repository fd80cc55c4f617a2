"""CF's discrete sampling geometries (chapter 9 and appendix H), as tables or lists of points.

A file holds instances (stations, profiles or trajectories), each with its own number of samples:

- contiguous ragged: a count for each instance, with the attribute ``sample_dimension``;
- indexed ragged: the instance of each sample, with the attribute ``instance_dimension``;
- both, for profiles at stations or along trajectories: samples in profiles, profiles in instances;
- incomplete: arrays over (instance, element) that are padded with missing values.

Series at fixed places become a table over (place, time), so that time is kept. All else becomes
a list of points, each with its own place and time.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xvario.inputs.roles import is_horizontal, is_vertical
from xvario.inputs.times import find_time
from xvario.runtime.errors import warn
from xvario.runtime.types import Array

# Series become a table unless that would have more cells than this, and be this sparse.
_TABLE_CELLS = 20_000_000
_CELLS_PER_SAMPLE = 10

# What a rearranged variable must remember of its file, to tell its missing values and its system.
_KEPT_ENCODING = ("grid_mapping", "source", "dtype", "scale_factor", "add_offset", "_FillValue")


class _Ownership(NamedTuple):
    """The variable `name` assigns the `rows` along `sample` to `owners` along `instance`."""

    name: Hashable
    sample: Hashable
    instance: Hashable
    rows: Array | slice
    owners: Array


def unpack_features(dataset: xr.Dataset) -> xr.Dataset:
    """Rearrange any ragged or incomplete layout. A dataset in another is returned as it is."""
    links = _links(dataset)
    if not links:
        return _from_incomplete(dataset)
    instances = {link.instance for link in links}
    inner = next((link for link in links if link.sample not in instances), links[0])
    siblings = [link for link in links if link.instance == inner.instance and link is not inner]
    for sibling in siblings:
        if _are_sampled_alike(dataset, inner, sibling):
            return unpack_features(_on_shared_samples(dataset, inner, sibling))
    dataset = dataset.drop_vars([inner.name]).isel({inner.sample: inner.rows})
    outer = next((link for link in links if link.sample == inner.instance), None)
    if outer is None:
        unpacked = _from_samples(dataset, inner.sample, inner.instance, inner.owners)
        if siblings and unpacked.sizes.get(inner.instance) == dataset.sizes[inner.instance]:
            return unpack_features(unpacked)
        return unpacked.drop_vars([sibling.name for sibling in siblings])
    # Each sample takes the labels of its profile, and belongs to that profile's instance.
    instance_of_profile = np.full(dataset.sizes[outer.sample], -1)
    instance_of_profile[outer.rows] = outer.owners
    rows = np.flatnonzero(instance_of_profile[inner.owners] >= 0)
    profiles = inner.owners[rows]
    dataset = dataset.drop_vars([outer.name]).isel({inner.sample: rows})
    dataset = _repeated(dataset, inner.instance, inner.sample, profiles)
    return _from_samples(dataset, inner.sample, outer.instance, instance_of_profile[profiles])


def _links(dataset: xr.Dataset) -> list[_Ownership]:
    """Read the count and index variables. Their missing entries reserve room, and are skipped."""
    links = []
    for name, variable in dataset.variables.items():
        attrs = {**variable.encoding, **variable.attrs}
        if variable.ndim != 1:
            continue
        (dim,) = variable.dims
        sample = attrs.get("sample_dimension")
        instance = attrs.get("instance_dimension")
        if sample in dataset.dims and sample != dim:
            counts = np.nan_to_num(variable.values).astype(int).clip(min=0)
            if counts.sum() > dataset.sizes[sample]:
                raise ValueError(f"The counts in {name!r} exceed the length of {sample!r}.")
            owners = np.repeat(np.arange(len(counts)), counts)
            links.append(_Ownership(name, sample, dim, slice(len(owners)), owners))
        elif instance in dataset.dims and instance != dim:
            rows = np.flatnonzero(variable.values >= 0)
            owners = variable.values[rows].astype(int)
            if (owners >= dataset.sizes[instance]).any():
                raise ValueError(f"The index {name!r} points beyond the last {instance!r}.")
            links.append(_Ownership(name, dim, instance, rows, owners))
    return links


def _are_sampled_alike(dataset: xr.Dataset, first: _Ownership, second: _Ownership) -> bool:
    """Tell whether two contiguous sample dimensions hold the same levels of the same profiles.

    The World Ocean Database gives each variable its own, in which a profile has all its levels or
    none. Samples that have their own times are series of their own.
    """
    if first.sample == second.sample:
        return False
    if not (isinstance(first.rows, slice) and isinstance(second.rows, slice)):
        return False
    if _time_along(dataset, first.sample) and _time_along(dataset, second.sample):
        return False
    size = dataset.sizes[first.instance]
    fewer, more = sorted(
        (np.bincount(link.owners, minlength=size) for link in (first, second)), key=sum
    )
    return bool(((fewer == more) | (fewer == 0)).all())


def _on_shared_samples(dataset: xr.Dataset, first: _Ownership, second: _Ownership) -> xr.Dataset:
    """Move the variables of the shorter of two sample dimensions onto the longer, with gaps."""
    if len(second.owners) > len(first.owners):
        first, second = second, first
    is_present = np.isin(first.owners, second.owners)
    dataset = dataset.isel({first.sample: first.rows}).drop_vars([second.name])
    if not is_present.any():
        return dataset.drop_dims([second.sample])
    rows = xr.Variable([first.sample], (is_present.cumsum() - 1).clip(min=0))
    moved = {
        name: _with_gaps(variable[{second.sample: rows}], xr.Variable(rows.dims, is_present))
        for name, variable in _along(dataset, second.sample).items()
        if name != second.sample
    }
    labels = [name for name in moved if name in dataset.coords]
    return dataset.drop_dims([second.sample]).assign(moved).set_coords(labels)


def _from_samples(
    dataset: xr.Dataset, sample: Hashable, instance: Hashable, owners: Array
) -> xr.Dataset:
    """Arrange samples, each of which belongs to one of `owners`, as a table or as points."""
    if instance not in dataset.dims:  # nothing is known of the instances
        return dataset
    time = _time_along(dataset, sample)
    labels = {name: label for name, label in _along(dataset, sample).items() if label.ndim == 1}
    if time is None or time not in labels:
        return _repeated(dataset, instance, sample, owners)
    stamps = pd.DataFrame({"owner": owners, "time": labels[time].values})
    if not stamps.dropna().duplicated().any():
        return tabulate(dataset, sample, instance, owners)
    # An instance has several samples at one time: the levels of a profile, or a fast trajectory.
    has_fixed_places = any(
        is_horizontal(name, variable) for name, variable in _along(dataset, instance).items()
    )
    if not has_fixed_places:
        return _repeated(dataset, instance, sample, owners)
    verticals = [name for name, variable in labels.items() if is_vertical(name, variable)]
    if not verticals:
        return tabulate(dataset, sample, instance, owners)  # which names the duplicate stamps
    declared = [name for name in verticals if {"axis", "positive"} & set(labels[name].attrs)]
    vertical = (declared or verticals)[0]
    levels = pd.DataFrame({"owner": owners, "level": labels[vertical].values})
    sites = levels.groupby(["owner", "level"], dropna=False).ngroup().to_numpy()
    if stamps.assign(owner=sites).dropna().duplicated().any():
        return _repeated(dataset, instance, sample, owners)
    # Each level at each station is a place with a series of its own.
    first_rows = np.unique(sites, return_index=True)[1]
    site_levels = labels[vertical][first_rows]
    dataset = dataset.drop_vars([vertical]).isel({instance: owners[first_rows]})
    if instance in dataset.indexes:
        dataset = dataset.drop_indexes([instance])
    site_label = xr.Variable([instance], site_levels.data, site_levels.attrs)
    return tabulate(dataset.assign_coords({vertical: site_label}), sample, instance, sites)


def _from_incomplete(dataset: xr.Dataset) -> xr.Dataset:
    """Tabulate series whose time runs over (station, element), and pass other datasets through."""
    if not any(variable.ndim > 1 for variable in dataset.variables.values()):
        return dataset
    time_name = _two_dimensional_time(dataset)
    if time_name is None:
        return dataset
    time = dataset.variables[time_name]
    placed_dims = {
        dim
        for name, variable in dataset.variables.items()
        if is_horizontal(name, variable)
        for dim in variable.dims
    }
    if len(placed_dims.intersection(time.dims)) != 1:
        return dataset
    instance, element = time.dims if time.dims[0] in placed_dims else time.dims[::-1]
    flat = {
        name: variable.set_dims({**time.sizes, **variable.sizes}).stack(_sample=(instance, element))
        for name, variable in _along(dataset, element).items()
        if name != element
    }
    labels = [name for name in flat if name in dataset.coords]
    samples = dataset.drop_dims([element]).assign(flat).set_coords(labels)
    owners = np.repeat(np.arange(time.sizes[instance]), time.sizes[element])
    return _from_samples(samples, "_sample", instance, owners)


def _two_dimensional_time(dataset: xr.Dataset) -> Hashable | None:
    """Name the time of an incomplete layout: ``time``, or in a file of features, CF's time."""
    if "time" in dataset.variables:
        return "time" if dataset.variables["time"].ndim == 2 else None
    for name, variable in dataset.variables.items():
        is_declared = variable.attrs.get("standard_name") == "time"
        is_feature_time = "featureType" in dataset.attrs and variable.dtype.kind == "M"
        if variable.ndim == 2 and (is_declared or is_feature_time):
            is_only_time = not any(dataset[dim].dtype.kind in "mM" for dim in variable.dims)
            return name if is_only_time else None
    return None


def tabulate(
    dataset: xr.Dataset, sample: Hashable, instance: Hashable, stations: Array
) -> xr.Dataset:
    """Turn observations along `sample`, each at one of `stations`, into (station, time).

    Without times, or if the table would be huge and mostly empty, they become a list of points.
    """
    time = _time_along(dataset, sample)
    if time is None:
        return _repeated(dataset, instance, sample, stations)
    steps, stamps = pd.factorize(dataset[time].values, sort=True)
    sizes = {instance: dataset.sizes[instance], time: len(stamps)}
    cell_count = sizes[instance] * sizes[time]
    if cell_count > max(_TABLE_CELLS, _CELLS_PER_SAMPLE * len(stations)):
        return _repeated(dataset, instance, sample, stations)
    rows = np.flatnonzero(steps >= 0)
    cells = stations[rows] * sizes[time] + steps[rows]
    row_of_cell = np.full(cell_count, -1)
    row_of_cell[cells] = rows
    if (row_of_cell >= 0).sum() < len(rows):
        row = rows[pd.Index(cells).duplicated().argmax()]
        raise ValueError(
            f"Station {dataset[instance].values[stations[row]]} has duplicate time stamps, such as "
            f"{pd.Index(stamps)[steps[row]]}. Remove or average them first."
        )
    is_filled = xr.Variable(tuple(sizes), row_of_cell.reshape(tuple(sizes.values())) >= 0)
    tables = {}
    for name, variable in _along(dataset, sample).items():
        if name in (time, sample):
            continue
        table = variable[{sample: np.maximum(row_of_cell, 0)}].unstack({sample: sizes})
        table.attrs = variable.attrs
        table.encoding = variable.encoding
        tables[name] = _with_gaps(table, is_filled)
    time_axis = xr.Variable(time, np.asarray(stamps), dataset[time].attrs)
    # A coordinate z is a third axis, where a data variable z would be a measurement.
    verticals = [key for key in tables if key in dataset.coords and is_vertical(key, tables[key])]
    result = dataset.drop_dims([sample]).assign_coords({time: time_axis}).assign(tables)
    return result.set_coords(verticals)


def _along(dataset: xr.Dataset, dim: Hashable) -> dict[Hashable, xr.Variable]:
    """Return the variables that have this dimension."""
    return {
        name: variable.to_base_variable()
        for name, variable in dataset.variables.items()
        if dim in variable.dims
    }


def _time_along(dataset: xr.Dataset, sample: Hashable) -> str | None:
    """Name the time of the samples, if each has one."""
    others = [name for name, variable in dataset.variables.items() if variable.dims != (sample,)]
    return find_time(dataset.drop_vars(others))


def _repeated(
    dataset: xr.Dataset, instance: Hashable, sample: Hashable, owners: Array
) -> xr.Dataset:
    """Give each sample the labels of its instance, whose dimension then disappears."""
    return dataset.isel({instance: xr.Variable((sample,), owners)})


def _with_gaps(variable: xr.Variable, is_present: xr.Variable) -> xr.Variable:
    """Mask what is absent, and keep only the encoding that still applies to the result."""
    encoding = {key: variable.encoding[key] for key in _KEPT_ENCODING if key in variable.encoding}
    data = variable.data if is_present.all() else variable.where(is_present).data
    return xr.Variable(variable.dims, data, variable.attrs, encoding)


def warn_of_uneven_levels(
    dataset: xr.Dataset, name: str, spatial_dims: tuple[Hashable, ...]
) -> None:
    """Warn if the steps of the variable `name` are the levels of profiles that differ in them.

    In an incomplete array of profiles the third level of one may lie at 5 m and of the next at
    50 m. Treating each level as a step would relate those.
    """
    if "profile" not in str(dataset.attrs.get("featureType")).lower():
        return
    dims = dataset.variables[name].dims
    for key, variable in dataset.variables.items():
        is_declared = variable.attrs.get("axis") == "Z" or "positive" in variable.attrs
        if key == name or not is_declared or not set(variable.dims) <= set(dims):
            continue
        across = [dim for dim in variable.dims if dim in spatial_dims]
        level_dims = [dim for dim in variable.dims if dim not in spatial_dims]
        level_dims = [dim for dim in level_dims if dataset[dim].dtype.kind != "M"]
        if across and level_dims and (variable.max(across) > variable.min(across)).any():
            warn(
                f"The profiles differ in {key!r} at the same position along {level_dims[0]!r}, but "
                f"each position is treated as one level. Name {key!r} as a third coordinate in "
                "coords=, or interpolate the profiles to common levels."
            )
            return
