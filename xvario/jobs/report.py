"""Results as text for the terminal."""

import numpy as np
import xarray as xr

from xvario.inputs.metadata import without_bounds
from xvario.kriging.scores import summary
from xvario.models.base import Model
from xvario.models.value import show

_MOST_ROWS = 120
_LABEL_WIDTH = 15


def printable(text: str) -> str:
    """Replace control codes. Names come from files, and must not carry any to the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else "?" for char in text)


def variogram_table(empirical: xr.Dataset) -> str:
    """Tabulate the bins of a variogram, under a title that gives the units."""
    values = empirical["semivariance" if "semivariance" in empirical else "covariance"]
    title = [
        values.attrs.get("long_name", ""),
        f"coordinates {empirical.attrs.get('spatial_coordinates')}",
    ]
    if "units" in empirical["lag"].attrs:
        title.append(f"lags in {empirical['lag'].attrs['units']}")
    if "units" in values.attrs:
        title.append(f"semivariance in {values.attrs['units']}")
    columns = ["lag_lower", "lag_upper", "distance", "pairs", values.name]
    table = empirical[columns].to_dataframe(values.dims)[columns].reset_index().drop(columns="lag")
    body = table.to_string(
        index=False, float_format="{:.6g}".format, max_rows=_MOST_ROWS, na_rep="-"
    )
    return printable(f"{'; '.join(title)}\n{body}")


def model_text(model: Model) -> str:
    """Show a model, and below it the diagnostics of its fit."""
    lines = [repr(model)]
    diagnostics = {} if model.diagnostics is None else model.diagnostics.as_dict()
    for name, value in diagnostics.items():
        if name == "warnings":  # the fit has shown them
            continue
        label = f"  {name:<{_LABEL_WIDTH}} "
        if name == "coefficients":
            table = value.to_dataframe().to_string(max_rows=_MOST_ROWS)
            text = table.replace("\n", "\n" + " " * len(label))
        else:
            text = value if isinstance(value, str) else show(value)
        lines.append(label + text)
    return printable("\n".join(lines))


def scores_text(validation: xr.Dataset) -> str:
    """List the scores of a validation, one on each line."""
    lines = []
    for name, score in summary(validation).items():
        numbers = " ".join(f"{number:.6g}" for number in np.ravel(score))
        lines.append(f"{name:<20} {numbers}")
    return "\n".join(lines)


def cluster_sizes(clusters: xr.Dataset) -> str:
    return printable(clusters["size"].to_series().to_string())


def graph_size(graph: xr.Dataset) -> str:
    return f"{graph.sizes['node']:,} nodes, {graph.sizes['edge']:,} edges"


def field_text(result: xr.Dataset) -> str:
    """Give the sizes of a map, the range of each variable, and how often each flag occurs."""
    result = without_bounds(result)
    lines = [", ".join(f"{dim}: {size}" for dim, size in result.sizes.items())]
    for name in sorted(map(str, result.data_vars)):  # a Zarr store keeps no order
        lines.append(f"{name}: {_values_text(result[name])}")
    return printable("\n".join(lines))


def _values_text(values: xr.DataArray) -> str:
    if values.dtype.kind not in "biuf":
        return ", ".join(np.unique(values.values.astype(str)))
    if str(values.name).endswith(("status", "_flag")) and "flag_meanings" in values.attrs:
        meanings = values.attrs["flag_meanings"].split()
        flags = np.atleast_1d(values.attrs.get("flag_values", range(len(meanings))))
        counts = [int((values == flag).sum()) for flag in flags]
        counted = zip(counts, meanings, strict=False)
        return ", ".join(f"{count:,} {meaning}" for count, meaning in counted if count)
    return (
        f"{float(values.min()):.6g} to {float(values.max()):.6g}, mean {float(values.mean()):.6g}"
    )
