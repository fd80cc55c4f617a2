"""Labelling the flat classes that the engines return."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xvario.inputs import metadata, units
from xvario.inputs.field import Field
from xvario.runtime.types import Array, Attrs, Numeric
from xvario.variogram.estimators.catalogue import SEMIVARIANCES
from xvario.variogram.estimators.means import COVARIANCE
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.time_lags import TimeLags
from xvario.variogram.lags.vertical_lags import VerticalLags


@dataclass(frozen=True, eq=False)
class ResultAxes:
    """`index` holds the flat class of each cell of the result."""

    index: xr.Variable
    labels: dict[Hashable, xr.Variable]
    time_lags: TimeLags | None = None
    vertical_lags: VerticalLags | None = None


def _length_attrs(classes: PairClasses, long_name: str) -> Attrs:
    return metadata.storable({"long_name": long_name, "units": classes.space.units})


def lag_axes(
    classes: PairClasses,
    edges: Array,
    several: bool,
    time_lags: TimeLags | None,
    vertical_lags: VerticalLags | None,
) -> ResultAxes:
    others = {"time_lag": time_lags, "vertical_lag": vertical_lags}
    shape = [*(len(each.lower) if each else 1 for each in others.values()), -1, classes.shape[2]]
    index = xr.Variable((*others, "azimuth", "lag"), np.arange(classes.size).reshape(shape))
    lower, upper = edges[:-1], edges[1:]
    labels: dict[Hashable, xr.Variable] = {}
    for dim, lags in others.items():
        index = index if lags else index[{dim: 0}]
        labels.update(lags.labels().items() if lags else ())
    if time_lags or vertical_lags:
        index = index[{"lag": np.r_[0, -len(lower) : 0]}]
        lower, upper = np.append(0.0, lower), np.append(0.0, upper)
    for name, values in {
        "lag": (lower + upper) / 2,
        "lag_lower": lower,
        "lag_upper": upper,
    }.items():
        labels[name] = xr.Variable("lag", values, _length_attrs(classes, name.replace("_", ", ")))
    for name in ("azimuth", "dip", "tolerance", "bandwidth") if classes.directions else ():
        values = np.array([getattr(each, name) for each in classes.directions], dtype=np.float64)
        attrs = _length_attrs(classes, name) if name == "bandwidth" else {"units": "degrees"}
        if name in ("azimuth", "tolerance") or np.nan_to_num(values).any():
            labels[name] = xr.Variable("azimuth", values, attrs)[slice(None) if several else 0]
    return ResultAxes(index if several else index[{"azimuth": 0}], labels, time_lags, vertical_lags)


def map_axes(classes: PairClasses) -> ResultAxes:
    offsets = np.arange(-classes.half_cells, classes.half_cells + 1) * classes.cell
    cells = np.arange(len(offsets) ** 2)
    index = np.minimum(cells, cells[::-1]).reshape(len(offsets), -1)
    labels: dict[Hashable, xr.Variable] = {
        name: xr.Variable(name, offsets, _length_attrs(classes, f"lag {towards}"))
        for name, towards in (("lag_x", "east"), ("lag_y", "north"))
    }
    return ResultAxes(xr.Variable(("lag_y", "lag_x"), index), labels)


def assemble(
    found: dict[tuple[int, int], dict[str, Numeric]],
    fields: Sequence[Field],
    is_list: bool,
    groups: tuple[Hashable, ...],
    group_labels: Mapping[Hashable, xr.Variable],
    axes: ResultAxes,
    statistic: Statistic,
    settings: Attrs,
) -> xr.Dataset:
    names = [field.name for field in fields]
    if clashes := set(groups) & {*axes.labels, *("variable", "other_variable") * is_list}:
        raise ValueError(f"The result needs the name {clashes.pop()!r}. Rename that dimension.")

    def arranged(key: str) -> tuple[tuple[Hashable, ...], Numeric]:
        flat, dims = found[0, 0][key], groups
        if is_list:
            span = range(len(names))
            flat = np.stack([np.stack([found[a, b][key] for b in span]) for a in span])
            dims = ("variable", "other_variable", *groups)
        cells = flat[..., axes.index.data.ravel()].reshape(*flat.shape[:-1], *axes.index.shape)
        if hasattr(cells, "rechunk"):
            cells = cells.rechunk(dict.fromkeys(range(len(dims), cells.ndim), -1))
        return (*dims, *axes.index.dims), cells

    main = "covariance" if statistic is COVARIANCE else "semivariance"
    described = _estimate_attrs(fields, statistic, settings)
    distance = {"long_name": "mean pair distance", "units": settings["distance_units"]}
    variables = {
        main: (*arranged("estimate"), described),
        "pairs": (*arranged("pairs"), {"long_name": "number of pairs"}),
        "distance": (*arranged("distance"), metadata.storable(distance)),
    }
    variables |= {key: (*arranged(key), {}) for key in statistic.outputs[1:]}
    if axes.time_lags is not None:
        settings = {**settings, "time_unit": axes.time_lags.clock.unit}
        attrs = {"long_name": "mean elapsed time of the pairs, in time_unit"}
        variables["duration"] = (*arranged("duration"), attrs)
    if axes.vertical_lags is not None:
        attrs = axes.vertical_lags.attrs("mean vertical distance of the pairs")
        variables["vertical_distance"] = (*arranged("vertical_distance"), attrs)
    labels = {key: label for key, label in group_labels.items() if key not in variables}
    labels |= axes.labels
    if is_list:
        labels |= {dim: xr.Variable(dim, names) for dim in ("variable", "other_variable")}
    attrs = metadata.settings(source_variable=names, **settings)
    return xr.Dataset(variables, metadata.clean_labels(labels), attrs)


def _estimate_attrs(fields: Sequence[Field], statistic: Statistic, settings: Attrs) -> Attrs:
    quantity = "semivariance" if statistic.name in SEMIVARIANCES else statistic.name
    subject = ", ".join(field.name for field in fields)
    stated = {field.attrs.get("units") for field in fields}
    unit = stated.pop() if len(stated) == 1 else None
    if transform := settings["transform"]:
        subject, unit = f"{type(transform).__name__}({subject})", None
    subject = f"{subject} residuals" if settings["drift"] or settings["mean"] else subject
    by_power = {
        0: "bit" if quantity == "entropy" else "1",
        1: unit,
        2: unit and units.squared(str(unit)),
    }
    return metadata.storable(
        {"long_name": f"{quantity} of {subject}", "units": by_power.get(statistic.power)}
    )
