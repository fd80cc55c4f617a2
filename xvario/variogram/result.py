"""Labels the flat classes that the engines return."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xvario.inputs import metadata, units
from xvario.inputs.field import Field
from xvario.runtime.types import Array, Attrs, Unlabelled
from xvario.variogram.estimators.catalogue import SEMIVARIANCES
from xvario.variogram.estimators.means import COVARIANCE
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.time_lags import TimeLags
from xvario.variogram.lags.vertical_lags import VerticalLags


@dataclass(frozen=True, eq=False)
class ResultAxes:
    """The lag dimensions of a result. `index` holds the flat class of each of its cells."""

    index: xr.Variable
    labels: dict[Hashable, xr.Variable]
    time_lags: TimeLags | None = None
    vertical_lags: VerticalLags | None = None


def _length_attrs(classes: PairClasses, long_name: str) -> Attrs:
    return metadata.storable({"long_name": long_name, "units": classes.space.units})


def lag_axes(
    classes: PairClasses,
    edges: Array,
    has_azimuth_dim: bool,
    time_lags: TimeLags | None,
    vertical_lags: VerticalLags | None,
) -> ResultAxes:
    """Lay the flat classes out over (time_lag, vertical_lag, azimuth, lag), where they apply."""
    other_lags = {"time_lag": time_lags, "vertical_lag": vertical_lags}
    other_sizes = [len(lags.lower) if lags else 1 for lags in other_lags.values()]
    flat_classes = np.arange(classes.size).reshape(*other_sizes, -1, classes.shape[2])
    index = xr.Variable((*other_lags, "azimuth", "lag"), flat_classes)
    labels: dict[Hashable, xr.Variable] = {}
    for dim, lags in other_lags.items():
        if lags:
            labels.update(lags.labels().items())
        else:
            index = index[{dim: 0}]
    if not has_azimuth_dim:
        index = index[{"azimuth": 0}]
    lower = edges[:-1]
    upper = edges[1:]
    if time_lags or vertical_lags:
        # The class of distance 0 leads. Any class between it and the first bin is left out.
        index = index[{"lag": np.r_[0, -len(lower) : 0]}]
        lower = np.append(0.0, lower)
        upper = np.append(0.0, upper)
    labels["lag"] = xr.Variable("lag", (lower + upper) / 2, _length_attrs(classes, "lag"))
    labels["lag_lower"] = xr.Variable("lag", lower, _length_attrs(classes, "lag, lower"))
    labels["lag_upper"] = xr.Variable("lag", upper, _length_attrs(classes, "lag, upper"))
    for name, label in _direction_labels(classes).items():
        labels[name] = label if has_azimuth_dim else label[0]
    return ResultAxes(index, labels, time_lags, vertical_lags)


def _direction_labels(classes: PairClasses) -> dict[str, xr.Variable]:
    """Describe the directions along ``azimuth``. Dip and bandwidth appear only if they are used."""
    if not classes.directions:
        return {}
    labels = {}
    for name in ("azimuth", "dip", "tolerance", "bandwidth"):
        values = np.array([getattr(direction, name) for direction in classes.directions], float)
        attrs = _length_attrs(classes, name) if name == "bandwidth" else {"units": "degrees"}
        if name in ("azimuth", "tolerance") or np.nan_to_num(values).any():
            labels[name] = xr.Variable("azimuth", values, attrs)
    return labels


def map_axes(classes: PairClasses) -> ResultAxes:
    """Lay the flat classes out over (lag_y, lag_x). Opposite cells show the same class."""
    offsets = np.arange(-classes.half_cells, classes.half_cells + 1) * classes.cell
    cells = np.arange(len(offsets) ** 2)
    index = np.minimum(cells, cells[::-1]).reshape(len(offsets), -1)
    labels: dict[Hashable, xr.Variable] = {
        name: xr.Variable(name, offsets, _length_attrs(classes, f"lag {towards}"))
        for name, towards in (("lag_x", "east"), ("lag_y", "north"))
    }
    return ResultAxes(xr.Variable(("lag_y", "lag_x"), index), labels)


def assemble(
    estimates: Mapping[tuple[int, int], Mapping[str, Unlabelled]],
    fields: Sequence[Field],
    is_list: bool,
    groups: tuple[Hashable, ...],
    group_labels: Mapping[Hashable, xr.Variable],
    axes: ResultAxes,
    statistic: Statistic,
    settings: Attrs,
) -> xr.Dataset:
    """Build the Dataset of an empirical variogram.

    `estimates` holds, for the numbers of each two fields, arrays over (*groups, flat class). If the
    fields were given as a list, they get the dimensions ``variable`` and ``other_variable``.
    """
    names = [field.name for field in fields]
    variable_dims = ("variable", "other_variable") if is_list else ()
    clashes = set(groups) & {*axes.labels, *variable_dims}
    if clashes:
        raise ValueError(f"The result needs the name {clashes.pop()!r}. Rename that dimension.")

    def arranged(key: str) -> tuple[tuple[Hashable, ...], Unlabelled]:
        """Give the dimensions and values of one output, with its classes laid out."""
        flat = estimates[0, 0][key]
        dims = (*variable_dims, *groups)
        if is_list:
            span = range(len(names))
            rows = [np.stack([estimates[row, column][key] for column in span]) for row in span]
            flat = np.stack(rows)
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
    labels |= {dim: xr.Variable(dim, names) for dim in variable_dims}
    attrs = metadata.settings(source_variable=names, **settings)
    return xr.Dataset(variables, metadata.clean_labels(labels), attrs)


def _estimate_attrs(fields: Sequence[Field], statistic: Statistic, settings: Attrs) -> Attrs:
    """Name the estimate, and derive its units from the data's if those are known."""
    quantity = "semivariance" if statistic.name in SEMIVARIANCES else statistic.name
    subject = ", ".join(field.name for field in fields)
    stated = {field.attrs.get("units") for field in fields}
    unit = stated.pop() if len(stated) == 1 else None
    transform = settings["transform"]
    if transform:
        subject = f"{type(transform).__name__}({subject})"
        unit = None
    if settings["drift"] or settings["mean"] or settings["trend"]:
        subject = f"{subject} residuals"
    by_power = {
        0: "bit" if quantity == "entropy" else "1",
        1: unit,
        2: unit and units.squared(str(unit)),
    }
    return metadata.storable(
        {"long_name": f"{quantity} of {subject}", "units": by_power.get(statistic.power)}
    )
