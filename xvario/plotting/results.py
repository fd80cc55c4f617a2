"""Maps of predictions, and cross-validation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.coordinates import find_locations
from xvario.inputs.extent import coordinate_ranges
from xvario.models.base import Model
from xvario.plotting.common import AxesLike, Panels, colour_bar, label, panels, refuse_extra, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_MOST_PIXELS = 1200
_MOST_MARKERS = 20_000


def draw_field(
    ax: "Axes", dataset: xr.Dataset, field: xr.DataArray, title: str, **style: Any
) -> None:
    """One variable over its coordinates. Large grids are thinned before they are computed."""
    recorded = str(dataset.attrs.get("spatial_coordinates", "")).split(", ")
    known = recorded if set(recorded) <= set(dataset.variables) else None
    locations = find_locations(dataset, coords=known)
    refuse_extra(field, locations.dims)
    most = _MOST_PIXELS if len(locations.dims) > 1 else _MOST_MARKERS
    thinning = {dim: slice(None, None, -(-size // most)) for dim, size in locations.sizes.items()}
    field = field.isel(thinning).compute()
    axes = [dataset[name].isel(thinning, missing_dims="ignore") for name in locations.space.names]
    axes = [axis for axis in axes if axis.ndim]
    if len(axes) == 1:
        ax.plot(axes[0], field)
        ax.set(xlabel=label(axes[0], str(axes[0].name)), ylabel=title)
        return
    if len(locations.dims) > 2:
        refuse_extra(field, locations.dims[-2:])
    x, y = (axis.broadcast_like(field).transpose(*field.dims).values for axis in axes[:2])
    ranges = coordinate_ranges(locations)
    (x,) = locations.space.unwrapped([x], ranges)
    drawn: ScalarMappable
    if field.ndim == 2 and locations.is_rectilinear:
        drawn = ax.pcolormesh(x, y, field, shading="nearest", rasterized=True, **style)
    else:
        drawn = ax.scatter(
            x, y, c=field, s=np.clip(3e4 / field.size, 2, 40), marker="s", lw=0, **style
        )
    ax.set(
        xlabel=label(axes[0], str(axes[0].name)),
        ylabel=label(axes[1], str(axes[1].name)),
        aspect=locations.space.aspect(ranges),
    )
    ax.locator_params(nbins=4)
    colour_bar(drawn, ax, title)


def plot_prediction(result: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    name = next(str(key).removesuffix("_status") for key in result if str(key).endswith("_status"))
    field, variance = result[name], result.get(f"{name}_variance")
    if "member" in field.dims:
        maps = [
            (field.mean("member"), f"mean of {name}"),
            (field.std("member"), "standard deviation"),
        ]
    else:
        maps = [(field, name)]
        if variance is not None:
            is_transformed = variance.attrs.get("space") == "transformed"
            maps.append((variance**0.5, "standard deviation" + " (transformed)" * is_transformed))
    axes = panels(ax, len(maps), 5.2, 4.4)
    for panel, (values, title), colours in zip(axes, maps, ("viridis", "magma"), strict=False):
        draw_field(
            panel,
            result,
            values,
            text(title) if "transformed" in title else label(field, title),
            cmap=colours,
        )
    return axes


def plot_validation(result: xr.Dataset, models: Sequence[Model], ax: AxesLike) -> Panels:
    refuse_extra(
        result["residual"], set(result["residual"].dims) - {"model", "variable", "threshold"}
    )
    observed, predicted, zscore = (
        result[name].values.ravel() for name in ("observed", "prediction", "zscore")
    )
    valid = np.flatnonzero(np.isfinite(zscore))
    if not len(valid):
        raise ValueError("There is nothing to plot: no observation could be predicted.")
    shown = valid[:: -(-len(valid) // _MOST_MARKERS)]
    scatter, histogram, coverage = axes = panels(ax, 3, 3.9, 3.7)
    scatter.plot(
        predicted[shown],
        observed[shown],
        ".",
        alpha=min(1, 30 / len(shown) ** 0.5),
        mew=0,
        rasterized=True,
    )
    scatter.axline((np.mean(predicted[shown]),) * 2, slope=1, color="0.3", lw=1)
    rmse = np.sqrt(np.mean((observed - predicted)[valid] ** 2))
    scatter.set(
        xlabel=label(result["observed"], "predicted"),
        ylabel=label(result["observed"], "observed"),
        title=f"RMSE {rmse:.3g}",
    )
    scores = np.linspace(-4, 4, 200)
    histogram.hist(zscore[valid].clip(-4, 4), np.linspace(-4, 4, 25), density=True, color="0.7")
    histogram.plot(scores, np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi))
    histogram.set(
        xlabel="z-score",
        ylabel="density",
        title=f"mean squared z-score {np.mean(zscore[valid] ** 2):.2f}",
    )
    levels = np.linspace(0, 0.999, 60)
    coverage.plot(
        levels,
        np.searchsorted(np.sort(np.abs(zscore[valid])), scipy.special.ndtri(0.5 + levels / 2))
        / len(valid),
    )
    coverage.plot([0, 1], [0, 1], color="0.3", lw=1)
    coverage.set(
        xlabel="probability of the interval",
        ylabel="share of observations inside",
        title="coverage",
    )
    return axes
