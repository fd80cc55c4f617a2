"""Parameter fields, as the ellipse of the local range at each node."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.fitting.windows import window_dims
from xvario.geometry.space import Plane, Sphere
from xvario.inputs.coordinates import role
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.family import CovarianceModel
from xvario.plotting.common import AxesLike, colour_bar, model_for, panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PER_SIDE = 14


def plot_windows(empirical: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> "Axes":
    if len(models) != 1:
        raise ValueError("Give the model that fit() found in these windows, or select one window.")
    return plot_ellipses(model_for(models[0], empirical, keep=window_dims(empirical)), ax)


def plot_ellipses(model: Model, ax: AxesLike) -> "Axes":
    """Those of the structure with the largest sill, shrunk alike until they do not overlap."""
    from matplotlib.collections import PolyCollection

    structures = [
        each for each in getattr(model, "structures", ()) if isinstance(each, CovarianceModel)
    ]
    dims = sorted(
        model.sizes, key=lambda dim: role(dim, xr.Variable((), 0)) not in ("x", "lon", "rlon")
    )
    if not structures or len(dims) != 2:
        raise ValueError(
            "Ellipses need a spatial model whose parameters run along two coordinates. Select "
            "from any other dimension with sel or isel."
        )
    main = max(structures, key=lambda each: float(np.mean(each.psill)))
    turned = main.anisotropy or Anisotropy()
    fields = xr.broadcast(
        *map(xr.DataArray, (model.sill, main.range, turned.ratio, turned.azimuth))
    )
    thinning = {dim: slice(None, None, -(-model.sizes[dim] // _MOST_PER_SIDE)) for dim in dims}
    fields = xr.broadcast(*(each.isel(thinning, missing_dims="ignore") for each in fields))
    x, y, sill, major, ratio, azimuth = (
        each.transpose(*dims).values.reshape(-1, 1)
        for each in xr.broadcast(*(fields[0][dim] for dim in dims), *fields)
    )
    is_global = (
        model.provenance.geometry == Sphere.kind
        if model.provenance
        else role(dims[0], xr.Variable((), 0)) != "x"
    )
    space = Sphere() if is_global else Plane(("x", "y"))
    ranges = space.ranges([x, y])
    per_length = np.array([space.spacings([(0, 0), (at, at)], 1.0) for at in y[:, 0]]).T[..., None]
    angle, turn = np.radians(azimuth), np.linspace(0, 2 * np.pi, 60)
    along, across = major * np.cos(turn), major * ratio * np.sin(turn)
    offsets = per_length * [
        along * np.sin(angle) + across * np.cos(angle),
        along * np.cos(angle) - across * np.sin(angle),
    ]
    gaps = [np.diff(np.unique(axis)).min(initial=np.inf) for axis in (x, y)]
    shrink = max(np.ceil((2 * np.quantile(offsets.max(axis=-1), 0.9, axis=-1) / gaps).max()), 1)
    outlines = np.stack([x + offsets[0] / shrink, y + offsets[1] / shrink], axis=-1)
    (panel,) = panels(ax, 1, 6.4, 4.8)
    drawn = PolyCollection([*outlines], array=sill[:, 0], edgecolors="0.2", linewidths=0.6)
    panel.add_collection(drawn)
    panel.autoscale_view()
    title = "local ranges" + (f", drawn at 1/{shrink:.0f} of their size" if shrink > 1 else "")
    panel.set(xlabel=text(dims[0]), ylabel=text(dims[1]), aspect=space.aspect(ranges), title=title)
    colour_bar(drawn, panel, "sill")
    return panel
