"""A model on its own."""

from typing import Any

import numpy as np

from xvario.plotting.common import panels, text
from xvario.runtime.errors import choose


def plot_model(model: Any, max_lag: float | None, kind: str, ax: Any) -> Any:
    kind = choose("kind", kind, ("variogram", "covariance", "correlation", "spectrum"))
    if model.sizes:
        raise ValueError("Select one step of the model with sel or isel to plot it.")
    (ax,) = panels(ax, 1, 6.0)
    unit = model.provenance and model.provenance.distance_units
    parts = (
        [rho for rho, _ in model.terms]
        if hasattr(model, "terms")
        else [model, *model._parts().values()]
    )
    reach = [
        getattr(part, "range", np.inf) for part in parts if part is not model._parts().get("time")
    ]
    reach = [
        each for each in (*reach, 3 * model.parameters.get("scale", np.inf)) if np.isfinite(each)
    ]
    max_lag = max_lag or 1.3 * next(iter(reach), 1.0)
    lags = np.linspace(0, max_lag, 300)[1:]
    ax.set(
        xlabel=text(f"lag [{unit}]" if unit else "lag"),
        ylabel="semivariance" if kind == "variogram" else kind,
    )
    if not hasattr(model, "spectral_density" if kind == "spectrum" else kind):
        raise ValueError(f"{type(model).__name__} has no {kind} to plot.")
    if kind == "spectrum":
        k, ndim = (
            np.geomspace(0.2, 200, 120) / max_lag,
            int(min(2, getattr(model, "max_dimension", 2))),
        )
        ax.loglog(k, model.spectral_density(k, ndim))
        ax.set(xlabel="angular wavenumber", ylabel=f"spectral density in {ndim}-D")
        return ax
    curve = getattr(model, kind)
    if hasattr(model, "time_unit"):
        longest = max_lag / model._equivalent_velocity()
        for elapsed in np.array([0, 0.1, 0.3, 1]) * (longest if 0 < longest < np.inf else 10):
            ax.plot(
                lags, curve(lags, elapsed), label=f"time lag {elapsed:.3g} {model.time_unit or ''}"
            )
    elif hasattr(model, "terms"):
        for a, b in zip(*np.triu_indices(len(model.variables)), strict=True):
            ax.plot(
                lags, curve(lags)[a, b], label=text(f"{model.variables[a]} × {model.variables[b]}")
            )
    elif (turned := model._anisotropies()) and turned[0].matrix is None:
        for name, turn in (("major", 0), ("minor", 90)):
            ax.plot(
                lags,
                curve(lags, azimuth=turned[0].azimuth + turn, dip=turned[0].dip * (not turn)),
                label=f"{name} axis",
            )
    else:
        ax.plot(lags, curve(lags), label=type(model).__name__)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=min(0, ax.get_ylim()[0]))
    ax.legend(frameon=False)
    return ax
