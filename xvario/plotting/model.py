"""A model on its own."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.inputs.coordinates import role
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.parameter import Domain, Role
from xvario.models.spacetime import SpaceTimeModel
from xvario.plotting.common import panels, text
from xvario.plotting.ellipses import plot_ellipses
from xvario.runtime.errors import choose

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_model(model: Model, max_lag: float | None, kind: str, ax: "Axes | None") -> "Axes":
    kind = choose("kind", kind, ("variogram", "covariance", "correlation", "spectrum", "ellipses"))
    is_map = sum(role(dim, xr.Variable((), 0)) is not None for dim in model.sizes) == 2
    if kind == "ellipses" or (kind == "variogram" and is_map):
        return plot_ellipses(model, ax)
    if model.sizes:
        raise ValueError("Select one step of the model with sel or isel to plot it.")
    (panel,) = panels(ax, 1, 6.0)
    unit = model.provenance and model.provenance.distance_units
    parts = (
        [rho for rho, _ in model.terms]
        if isinstance(model, Coregionalization)
        else [model, *model._parts().values()]
    )
    reach = [
        getattr(part, "range", np.inf) for part in parts if part is not model._parts().get("time")
    ]
    scales = (p for p in model._records() if p.role is Role.SCALE and p.domain is not Domain.TIME)
    reach += [3 * model._value(p) for p in scales if not p.path]
    max_lag = max_lag or 1.3 * next(filter(np.isfinite, reach), 1.0)
    lags = np.linspace(0, max_lag, 300)[1:]
    panel.set(
        xlabel=text(f"lag [{unit}]" if unit else "lag"),
        ylabel="semivariance" if kind == "variogram" else kind,
    )
    if (curve := getattr(model, "spectral_density" if kind == "spectrum" else kind, None)) is None:
        raise ValueError(f"{type(model).__name__} has no {kind} to plot.")
    if kind == "spectrum":
        k = np.geomspace(0.2, 200, 120) / max_lag
        ndim = int(min(2, getattr(model, "max_dimension", 2)))
        panel.loglog(k, curve(k, ndim))
        panel.set(xlabel="angular wavenumber", ylabel=f"spectral density in {ndim}-D")
        return panel
    if isinstance(model, SpaceTimeModel):
        longest = max_lag / model._equivalent_velocity()
        for elapsed in np.array([0, 0.1, 0.3, 1]) * (longest if 0 < longest < np.inf else 10):
            panel.plot(
                lags, curve(lags, elapsed), label=f"time lag {elapsed:.3g} {model.time_unit or ''}"
            )
    elif isinstance(model, Coregionalization):
        for a, b in zip(*np.triu_indices(len(model.variables)), strict=True):
            panel.plot(
                lags, curve(lags)[a, b], label=text(f"{model.variables[a]} × {model.variables[b]}")
            )
    elif (turned := model._anisotropies()) and turned[0].matrix is None:
        for name, turn in (("major", 0), ("minor", 90)):
            panel.plot(
                lags,
                curve(lags, azimuth=turned[0].azimuth + turn, dip=turned[0].dip * (not turn)),
                label=f"{name} axis",
            )
    else:
        panel.plot(lags, curve(lags), label=type(model).__name__)
    panel.set_xlim(left=0)
    panel.set_ylim(bottom=min(0, panel.get_ylim()[0]))
    panel.legend(frameon=False)
    return panel
