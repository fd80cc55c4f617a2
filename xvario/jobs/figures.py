"""The figure of a result, as a file."""

from collections.abc import Hashable

import xarray as xr

import xvario as xv
from xvario.files.location import Location
from xvario.inputs.metadata import without_bounds
from xvario.models.base import Model

SUFFIXES = (".png", ".pdf", ".svg")

_DOTS_PER_INCH = 130
_VARIOGRAM_DIMS = {"lag", "azimuth", "time_lag", "variable", "other_variable"}
# A validation, a graph and clusters have one of these variables, and their plots take any shape.
_PLOTTED_WHOLE = {"residual", "layout_x", "membership"}


def save_figure(result: xr.Dataset, model: Model | None, file: Location) -> None:
    """Draw a result, or its first step if it has more dimensions than a plot can show."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    result = without_bounds(result)
    if _PLOTTED_WHOLE.isdisjoint(result.variables):
        result = _first_step(result, has_model=model is not None)
    xv.plot(result, model)
    with file.guarded(), file.replacing() as scratch:
        plt.savefig(scratch, format=file.suffix[1:], dpi=_DOTS_PER_INCH)
    plt.close()


def _first_step(result: xr.Dataset, *, has_model: bool) -> xr.Dataset:
    """Select the first index of each dimension that the plot of a map or variogram cannot show."""
    coordinates = str(result.attrs.get("spatial_coordinates")).split(", ")
    place_dims = {dim for name in coordinates if name in result for dim in result[name].dims}
    if "lag" in result.dims and not has_model:
        place_dims = set()  # windows are mapped as ellipses, which need a model

    shown: set[Hashable]
    if "vertical_lag" in result.dims:
        shown = {"lag", "vertical_lag"}
    elif len(place_dims) > 2:
        shown = set(coordinates[:2])
    else:
        shown = place_dims or set(_VARIOGRAM_DIMS)
    hidden = [dim for dim in result.dims if dim not in shown and dim != "member"]
    is_series_of_variograms = not place_dims and len(result.dims) == 2 and not has_model
    if is_series_of_variograms:  # its plot has an axis for the steps
        hidden = hidden[1:]
    if result.sizes.get("member") == 1:
        hidden.append("member")
    return result.isel(dict.fromkeys(hidden, 0))
