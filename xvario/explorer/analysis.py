"""What the explorer computes, without any widgets. It calls the public interface alone."""

import contextlib
import math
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
from xvario.kriging.scores import summary
from xvario.kriging.validation import cross_validate
from xvario.models.base import FittedModel, Model
from xvario.models.spatial import SpatialModel
from xvario.runtime.silencing import warnings_sent_to
from xvario.runtime.types import Attrs
from xvario.selection.choice import Choice
from xvario.selection.choose import choose
from xvario.simulation.conditional import simulate
from xvario.uncertainty.bounds import bounds
from xvario.variogram.estimate import estimate

# These limits keep the page quick. Beyond so many locations, kriging uses the nearest ones only.
_MOST_LOCATIONS_KRIGED_TOGETHER = 1000
_NEIGHBORS = 32

# Cross-validation takes about this many observations at most.
_MOST_VALIDATED = 5000

# A variable with more values than this is not read just to suggest a setting.
_MOST_VALUES_SCANNED = 5_000_000


@dataclass(eq=False)
class Exploration:
    """The state of the explorer, and the computations that its page shows.

    The variogram pools all dimensions that are not space. Maps and validation take one `step`,
    which is a flat index into those dimensions.
    """

    dataset: xr.Dataset
    coords: Names
    var: str = ""
    step: int = 0
    settings: Attrs = field(default_factory=dict)
    bounds_method: str | None = None
    empirical: xr.Dataset = field(default_factory=xr.Dataset)
    model: FittedModel = None
    kept: list[SpatialModel] = field(
        default_factory=list
    )  # the models that the user keeps to compare
    limits: tuple[float | None, float | None] | None = None
    choice: Choice | None = None
    maps_choice: bool = False  # whether the maps use the winner of `choice` in place of `model`
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        # The smallest grid over the data tells which coordinates they have, and in which units.
        corners = grid(self.dataset, shape=2, coords=self.coords)
        self.coordinate_names = list(corners.mask.dims[::-1])
        self.axes = [corners[name] for name in self.coordinate_names[:2]]
        self.spatial_dims = {
            dim for name in self.coordinate_names for dim in self.dataset[name].dims
        }
        self.variables = [
            str(name)
            for name, variable in self.dataset.data_vars.items()
            if variable.dtype.kind in "iuf"
            and self.spatial_dims <= set(variable.dims)
            and name not in self.coordinate_names
        ]
        if not self.variables:
            raise ValueError(f"No variable runs along the coordinates {self.coordinate_names}.")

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
        """Give the size of each of the variable's dimensions that is not space."""
        sizes = self.dataset[self.var].sizes
        return {dim: size for dim, size in sizes.items() if dim not in self.spatial_dims}

    @property
    def selection(self) -> dict[Hashable, int]:
        """Give the position of the current step along each of those dimensions, for ``isel``."""
        if not self.steps:
            return {}
        positions = np.unravel_index(self.step, list(self.steps.values()))
        return {dim: int(position) for dim, position in zip(self.steps, positions, strict=True)}

    @property
    def step_label(self) -> str:
        """Name the current step, as in ``time 2020-01-31``."""
        return ", ".join(
            f"{dim} {_short_label(self.dataset[dim].to_index(), position)}"
            for dim, position in self.selection.items()
        )

    def liveliest_step(self) -> int:
        """Find the step whose values vary most in space, or take the first if the data are large.

        The page opens with it, because the first step of rainfall may well be dry everywhere.
        """
        values = self.dataset[self.var]
        if not self.steps or values.size > _MOST_VALUES_SCANNED:
            return 0
        deviations = values.std(self.spatial_dims).transpose(*self.steps)
        return int(np.nan_to_num(deviations.values).argmax())

    def natural_limit(self, var: str) -> float | None:
        """Suggest a lower limit of zero if that is the variable's smallest value, as for rain."""
        values = self.dataset[var]
        if values.size <= _MOST_VALUES_SCANNED and values.min() == 0:
            return 0.0
        return None

    @property
    def observed(self) -> xr.DataArray:
        """Load the values of the current step, with their coordinates."""
        return self._one_step().set_coords(self.coordinate_names)[self.var].compute()

    def estimate(self, var: str, bounds_method: str | None, **settings: Any) -> None:
        """Estimate the pooled variogram, and forget the results that no longer apply.

        The state changes only after the arguments have been accepted.
        """
        pool = [dim for dim in self.dataset[var].dims if dim not in self.spatial_dims]
        settings = {**settings, "pool": pool or None, "coords": self.coordinate_names}
        if bounds_method:
            empirical = bounds(self.dataset, var, method=bounds_method, **settings)
        else:
            empirical = estimate(self.dataset, var, **settings)
        if var != self.var:
            self.choice = None
            self.maps_choice = False
            self.step = 0
        if var != self.var or settings["transform"] != self.settings.get("transform"):
            # These models describe other values.
            self.model = None
            self.kept = []
        self.empirical = empirical.compute()
        self.var = var
        self.bounds_method = bounds_method
        self.settings = settings

    @property
    def kriging_options(self) -> Attrs:
        """Give the arguments, beside the model, with which the page's own models are kriged."""
        locations = math.prod(self.dataset.sizes[dim] for dim in self.spatial_dims)
        return {
            "neighbors": None if locations <= _MOST_LOCATIONS_KRIGED_TOGETHER else _NEIGHBORS,
            "transform": self.settings["transform"],
            "limits": self.limits,
            "coords": self.coordinate_names,
        }

    @property
    def choosing_options(self) -> Attrs:
        """Give the arguments of `choose`. Limits that the page leaves blank mean no limits."""
        return {"limits": self.limits or (None, None), "coords": self.coordinate_names}

    def choose(self) -> None:
        """Compare the automatic candidates by validation, and keep the outcome as `choice`."""
        self.choice = choose(self.dataset, self.var, target=self._target(), **self.choosing_options)

    @property
    def verdict(self) -> str:
        """Explain in a few sentences why the winner of `choice` won."""
        scores = self.choice.scores.to_dataframe() if self.choice else pd.DataFrame()
        if len(scores) < 2:
            return "There are too few values to compare candidates, so the model is a broad guess."
        simplest = scores.iloc[0]
        winner = scores[scores["chosen"]].iloc[0]
        sentences = [f"The winner is: {winner.name}."]
        if winner.name == simplest.name:
            sentences.append("No change to this first and simplest candidate helped clearly.")
        else:
            gain = 1 - winner.crps / simplest.crps
            sentences.append(
                f"On withheld observations its error (CRPS) is {gain:.1%} below that of the "
                f"simplest candidate, {simplest.name}."
            )
        sentences.append(f"Its 95% intervals held {winner.coverage:.0%} of the withheld values.")
        scored_lower = int((scores["crps"] < winner.crps).sum())
        if scored_lower:
            sentences.append(
                f"{scored_lower} scored lower still, but by no more than chance could give."
            )
        return " ".join(sentences)

    @property
    def _map_options(self) -> Attrs:
        """Give the model and the kriging arguments of the maps: the winner's, or the page's own."""
        if self.choice and self.maps_choice:
            return {"model": self.choice.model, **self.choice.options}
        return {"model": self.model, **self.kriging_options}

    def _one_step(self) -> xr.Dataset:
        return self.dataset.isel(self.selection)

    def validate(self, model: Model) -> xr.Dataset:
        """Cross-validate a model on the current step; of large data, on one corner only."""
        side = int(_MOST_VALIDATED ** (1 / len(self.spatial_dims)))
        corner = self._one_step().isel(dict.fromkeys(self.spatial_dims, slice(side)))
        return cross_validate(corner, self.var, model=model, **self.kriging_options).compute()

    def scores(self) -> pd.DataFrame:
        """Tabulate as text how well each kept model fits the variogram and predicts the data."""
        rows = []
        for model in self.kept:
            validation = summary(self.validate(model))
            # With every parameter fixed, a fit only measures the misfit.
            diagnostics = fit(self.empirical, model, fixed=list(model.parameters)).diagnostics
            numbers = {
                "fit RMSE": diagnostics.rmse,
                "CV RMSE": validation["rmse"],
                "CV bias": validation["bias"],
                "mean z²": validation["mean_squared_zscore"],
                "95% coverage": validation["coverage"],
            }
            texts = {name: f"{float(value):.4g}" for name, value in numbers.items()}
            rows.append({"model": repr(model), **texts})
        return pd.DataFrame(rows)

    def _target(self) -> xr.Dataset:
        """Build a grid over the data. In three dimensions, only its first level is mapped."""
        target = grid(self.dataset, coords=self.coordinate_names)
        if len(self.coordinate_names) > 2:
            return target.isel({self.coordinate_names[2]: [0]})
        return target

    def krige(self) -> xr.Dataset:
        """Krige the current step, with the mean and the standard deviation in the data's units."""
        target = self._target()
        kriged = krige(self._one_step(), self.var, target=target, moments=True, **self._map_options)
        return kriged.compute().squeeze()

    def simulate(self, seed: int) -> xr.Dataset:
        """Draw one conditional simulation of the current step."""
        target = self._target()
        drawn = simulate(self._one_step(), self.var, target=target, seed=seed, **self._map_options)
        return drawn.compute().squeeze()


def _short_label(labels: pd.Index, position: int) -> str:
    """Write one label briefly: a float in few digits, and a time without seconds that are zero.

    The whole index is converted, so that dates show a time of day only if some of them have one.
    """
    if labels.dtype.kind == "f":
        return f"{labels[position]:g}"
    text = labels.astype(str)[position]
    has_seconds = text.count(":") == 2
    return text.removesuffix(":00") if has_seconds else text
