"""What the explorer computes, without any widgets. It calls the public interface alone."""

import contextlib
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xvario as xv
from xvario.inputs.coordinates import Names
from xvario.models.base import FittedModel, Model
from xvario.runtime.types import Attrs

_GLOBAL_UP_TO = 1000  # locations
_NEIGHBORS = 32
_VALIDATED = 5000  # observations


def spelt(arguments: Attrs) -> str:
    return "".join(f", {name}={value!r}" for name, value in arguments.items() if value is not None)


@dataclass(eq=False)
class Analysis:
    """Other dimensions are pooled for the variogram; `step` chooses one for maps and validation."""

    dataset: xr.Dataset
    coords: Names
    var: str = ""
    step: int = 0
    settings: Attrs = field(default_factory=dict)
    bounds_method: str | None = None
    empirical: xr.Dataset = field(default_factory=xr.Dataset)
    model: FittedModel = None
    kept: list[Model] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names = list(xv.grid(self.dataset, shape=2, coords=self.coords).mask.dims[::-1])
        self.space = {dim for name in self.names for dim in self.dataset[name].dims}
        self.variables = [
            str(name)
            for name, each in self.dataset.data_vars.items()
            if each.dtype.kind in "iuf" and self.space <= set(each.dims) and name not in self.names
        ]
        if not self.variables:
            raise ValueError(f"No variable runs along the coordinates {self.names}.")

    @contextlib.contextmanager
    def noting(self) -> Iterator[None]:
        """Collect warnings and the user's mistakes, to be shown on the page."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", xv.XvarioWarning)
            problems = []
            try:
                yield
            except (ValueError, MemoryError) as error:
                problems.append(str(error))
        self.notes = problems + [
            str(each.message) for each in caught if each.category is xv.XvarioWarning
        ]

    @property
    def steps(self) -> dict[Hashable, int]:
        return {
            dim: size for dim, size in self.dataset[self.var].sizes.items() if dim not in self.space
        }

    @property
    def selection(self) -> dict[Hashable, int]:
        index = np.unravel_index(self.step, list(self.steps.values())) if self.steps else ()
        return dict(zip(self.steps, map(int, index), strict=True))

    @property
    def locations(self) -> int:
        return int(np.prod([self.dataset.sizes[dim] for dim in self.space]))

    def estimate(self, var: str, bounds_method: str | None, **settings: Any) -> None:
        pool = [dim for dim in self.dataset[var].dims if dim not in self.space] or None
        settings = {**settings, "pool": pool, "coords": self.names}
        if bounds_method:
            empirical = xv.bounds(self.dataset, var, method=bounds_method, **settings)
        else:
            empirical = xv.estimate(self.dataset, var, **settings)
        if (var, settings["transform"]) != (self.var, self.settings.get("transform")):
            self.model, self.kept = None, []  # they describe other values
        self.empirical = empirical.compute()
        self.var, self.bounds_method, self.settings = var, bounds_method, settings

    @property
    def _kriging(self) -> Attrs:
        neighbors = None if self.locations <= _GLOBAL_UP_TO else _NEIGHBORS
        return {
            "neighbors": neighbors,
            "transform": self.settings["transform"],
            "coords": self.names,
        }

    def _one_step(self) -> xr.Dataset:
        return self.dataset.isel(self.selection)

    def validate(self, model: Model) -> xr.Dataset:
        """Large data are validated on a corner of about 5,000 observations."""
        side = int(_VALIDATED ** (1 / len(self.space)))
        data = self._one_step().isel(dict.fromkeys(self.space, slice(side)))
        return xv.cross_validate(data, self.var, model=model, **self._kriging).compute()

    def scores(self) -> pd.DataFrame:
        rows = []
        for model in self.kept:
            summary = xv.summary(self.validate(model))
            fit = xv.fit(self.empirical, model, fixed=list(model.parameters)).diagnostics
            numbers = {"fit RMSE": fit.rmse, "CV RMSE": summary["rmse"], "CV bias": summary["bias"]}
            numbers |= {
                "mean z²": summary["mean_squared_zscore"],
                "95% coverage": summary["coverage"],
            }
            rows.append(
                {
                    "model": repr(model),
                    **{name: f"{float(value):.4g}" for name, value in numbers.items()},
                }
            )
        return pd.DataFrame(rows)

    def _target(self) -> xr.Dataset:
        target = xv.grid(self.dataset, coords=self.names)
        return target.isel({self.names[2]: [0]}) if len(self.names) > 2 else target

    def krige(self) -> xr.Dataset:
        kriged = xv.krige(
            self._one_step(), self.var, model=self.model, target=self._target(), **self._kriging
        )
        return kriged.compute().squeeze()

    def simulate(self, seed: int) -> xr.Dataset:
        drawn = xv.simulate(
            self._one_step(),
            self.var,
            model=self.model,
            target=self._target(),
            seed=seed,
            **self._kriging,
        )
        return drawn.compute().squeeze()

    @property
    def code(self) -> str:
        """Python that gives the same results for the Dataset ``ds``."""
        verb, method = (
            ("bounds", {"method": self.bounds_method}) if self.bounds_method else ("estimate", {})
        )
        lines = [
            "import xvario as xv",
            "",
            f"empirical = ds.vario.{verb}({self.var!r}{spelt(method | self.settings)})",
        ]
        if self.model is not None:
            step = f".isel({self.selection!r})" if self.steps else ""
            arguments = f"{self.var!r}, model=model, target=target{spelt(self._kriging)}"
            lines += [
                f"model = xv.{type(self.model).__name__}({spelt(self.model.parameters)[2:]})",
                "empirical.vario.plot(model)",
                f"target = xv.grid(ds, coords={self.names!r})",
                f"kriged = ds{step}.vario.krige({arguments})",
                f"simulated = ds{step}.vario.simulate({arguments}, seed=0)",
            ]
        return "\n".join(lines)
