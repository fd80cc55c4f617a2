"""What the explorer computes, without any widgets. It calls the public interface alone."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvario.fitting.fit import fit
from xvario.inputs.coordinates import Names
from xvario.inputs.grid import grid
from xvario.kriging.krige import krige
from xvario.kriging.validation import cross_validate, summary
from xvario.models.base import FittedModel, Model
from xvario.runtime.silencing import warnings_sent_to
from xvario.runtime.types import Attrs
from xvario.selection.choice import Choice
from xvario.selection.interpolate import choose
from xvario.simulation.conditional import simulate
from xvario.uncertainty.bounds import bounds
from xvario.variogram.estimate import estimate

_GLOBAL_UP_TO = 1000  # locations
_NEIGHBORS = 32
_VALIDATED = 5000  # observations
_SCANNED = 5_000_000  # values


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
    limits: tuple[float | None, float | None] | None = None
    choice: Choice | None = None
    maps_choice: bool = False  # and not `model`
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        corners = grid(self.dataset, shape=2, coords=self.coords)
        self.names = list(corners.mask.dims[::-1])
        self.axes = [corners[name] for name in self.names[:2]]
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
        notes: list[str] = []
        with warnings_sent_to(notes.append):
            self.errors = []
            try:
                yield
            except (ValueError, MemoryError) as error:
                self.errors = [str(error)]
            except Exception as error:  # a page that shows nothing would be worse
                self.errors = [f"{type(error).__name__}: {error}"]
        self.notes = notes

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
    def step_label(self) -> str:
        """Such as ``time 2020-01-31``. Dates have a time of day only if some have one."""
        parts = []
        for dim, position in self.selection.items():
            labels = self.dataset[dim].to_index()
            text = (
                labels.astype(str)[position]
                if labels.dtype.kind != "f"
                else f"{labels[position]:g}"
            )
            parts.append(f"{dim} {text.removesuffix(':00') if text.count(':') == 2 else text}")
        return ", ".join(parts)

    def liveliest_step(self) -> int:
        """The first may well be dry. Large data are not read for this."""
        values = self.dataset[self.var]
        if not self.steps or values.size > _SCANNED:
            return 0
        return int(np.nan_to_num(values.std(self.space).transpose(*self.steps).values).argmax())

    def natural_limit(self, var: str) -> float | None:
        """Zero, for a variable that reaches it and never passes it."""
        values = self.dataset[var]
        return 0.0 if values.size <= _SCANNED and values.min() == 0 else None

    @property
    def observed(self) -> xr.DataArray:
        return self._one_step().set_coords(self.names)[self.var].compute()

    @property
    def locations(self) -> int:
        return int(np.prod([self.dataset.sizes[dim] for dim in self.space]))

    def estimate(self, var: str, bounds_method: str | None, **settings: Any) -> None:
        pool = [dim for dim in self.dataset[var].dims if dim not in self.space] or None
        settings = {**settings, "pool": pool, "coords": self.names}
        if bounds_method:
            empirical = bounds(self.dataset, var, method=bounds_method, **settings)
        else:
            empirical = estimate(self.dataset, var, **settings)
        if var != self.var:
            self.choice, self.maps_choice, self.step = None, False, 0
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
            "limits": self.limits,
            "coords": self.names,
        }

    def choose(self) -> None:
        limits = self.limits or (None, None)
        self.choice = choose(
            self.dataset, self.var, target=self._target(), limits=limits, coords=self.names
        )

    @property
    def verdict(self) -> str:
        """Why the winner won."""
        scores = self.choice.scores.to_dataframe() if self.choice else pd.DataFrame()
        if len(scores) < 2:
            return "There are too few values to compare candidates, so the model is a broad guess."
        first, winner = scores.iloc[0], scores[scores["chosen"]].iloc[0]
        gain, closer = 1 - winner.crps / first.crps, int((scores["crps"] < winner.crps).sum())
        sentences = [
            f"The winner is: {winner.name}.",
            "No change to this first and simplest candidate helped clearly."
            if winner.name == first.name
            else f"On withheld observations its error (CRPS) is {gain:.1%} below that of the "
            f"simplest candidate, {first.name}.",
            f"Its 95% intervals held {winner.coverage:.0%} of the withheld values.",
            f"{closer} scored lower still, but by no more than chance could give." * bool(closer),
        ]
        return " ".join(sentences).strip()

    @property
    def _mapping(self) -> Attrs:
        if self.choice and self.maps_choice:
            return {"model": self.choice.model, **self.choice.options}
        return {"model": self.model, **self._kriging}

    def _one_step(self) -> xr.Dataset:
        return self.dataset.isel(self.selection)

    def validate(self, model: Model) -> xr.Dataset:
        """Large data are validated on a corner of about 5,000 observations."""
        side = int(_VALIDATED ** (1 / len(self.space)))
        data = self._one_step().isel(dict.fromkeys(self.space, slice(side)))
        return cross_validate(data, self.var, model=model, **self._kriging).compute()

    def scores(self) -> pd.DataFrame:
        rows = []
        for model in self.kept:
            scores = summary(self.validate(model))
            diagnostics = fit(self.empirical, model, fixed=list(model.parameters)).diagnostics
            numbers = {
                "fit RMSE": diagnostics.rmse,
                "CV RMSE": scores["rmse"],
                "CV bias": scores["bias"],
            }
            numbers |= {
                "mean z²": scores["mean_squared_zscore"],
                "95% coverage": scores["coverage"],
            }
            rows.append(
                {
                    "model": repr(model),
                    **{name: f"{float(value):.4g}" for name, value in numbers.items()},
                }
            )
        return pd.DataFrame(rows)

    def _target(self) -> xr.Dataset:
        target = grid(self.dataset, coords=self.names)
        return target.isel({self.names[2]: [0]}) if len(self.names) > 2 else target

    def krige(self) -> xr.Dataset:
        """With the mean and the standard deviation in the data's units, under any transform."""
        target = self._target()
        kriged = krige(self._one_step(), self.var, target=target, moments=True, **self._mapping)
        return kriged.compute().squeeze()

    def simulate(self, seed: int) -> xr.Dataset:
        target = self._target()
        drawn = simulate(self._one_step(), self.var, target=target, seed=seed, **self._mapping)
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
                f"model = {_source(self.model)}",
                "empirical.vario.plot(model)",
                f"target = xv.grid(ds, coords={self.names!r})",
            ]
            if self.choice and self.maps_choice:
                given = {"limits": self.limits or (None, None), "coords": self.names}
                lines.append(f"choice = ds.vario.choose({self.var!r}, target=target{spelt(given)})")
                arguments = f"{self.var!r}, model=choice.model, target=target, **choice.options"
            lines += [
                f"kriged = ds{step}.vario.krige({arguments}, moments=True)",
                f"simulated = ds{step}.vario.simulate({arguments}, seed=0)",
            ]
        return "\n".join(lines)


def _source(model: Model) -> str:
    turned = getattr(model, "anisotropy", None)
    own = {k: v for k, v in model.parameters.items() if not (turned and k in turned.parameters)}
    turning = f", anisotropy=xv.Anisotropy({turned.ratio!r}, {turned.azimuth!r})" if turned else ""
    return f"xv.{type(model).__name__}({spelt(own)[2:]}{turning})"
