"""A choice of model and options, as a value that can be shown, stored and applied."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from xvario.kriging.setup.options import Neighborhood
from xvario.latent.basis import Bumps, ClassColumns, NumberColumn
from xvario.latent.effects import Effects
from xvario.latent.slopes import Slopes
from xvario.models.base import Model, model_from_json
from xvario.models.value import show
from xvario.plotting.choice import plot_choice, plot_effects
from xvario.runtime.errors import choose
from xvario.runtime.types import Attrs
from xvario.transforms.censored import Censored
from xvario.transforms.normalizers import BoxCox, Log

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Format 1 has no `Effects`. Under a log transform its map is the unbiased lognormal mean.
FORMAT = 2

# The note that names the arguments which a choice was made with, but cannot hold.
GIVEN_AGAIN = "given_again"

_OPTION_TYPES = (Neighborhood, Slopes, Effects, BoxCox, Log, Censored)
_PARTS_OF_EFFECTS = (NumberColumn, ClassColumns, Bumps)
_TYPE_BY_NAME = {stored.__name__: stored for stored in (*_OPTION_TYPES, *_PARTS_OF_EFFECTS)}

_MOST_PLOTTED = 8  # covariates


@dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """What `choose` found: ``krige(model=choice.model, **choice.options)`` applies it.

    Parameters
    ----------
    model
        The winning model.
    options
        The further arguments of `krige`, read-only.
    scores
        Over ``candidate``, in the order of trial: ``crps`` and ``rmse`` in the data's units, the
        ``coverage`` of 95% intervals, and whether it was ``chosen``. Its attributes record the
        seed, any sampling, the side of the withheld blocks, and any factor that calibrated the
        variance.
    format
        The version in which it is stored. One that was stored keeps its version, and so its map.

    Examples
    --------
    >>> import xvario as xv
    >>> choice = xv.datasets.soil_samples().vario.choose("zinc")
    >>> xv.Choice.from_json(choice.to_json()) == choice
    True
    """

    model: Model
    options: Mapping[str, Any]
    scores: xr.Dataset
    format: int = field(default=FORMAT, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", MappingProxyType(dict(self.options)))

    def __getstate__(self) -> Attrs:
        return vars(self) | {"options": dict(self.options)}

    def __setstate__(self, state: Attrs) -> None:
        vars(self).update(state, options=MappingProxyType(state["options"]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash(self.model)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        notes = ", ".join(f"{name}={show(value)}" for name, value in self.scores.attrs.items())
        lines = [f"model:   {self.model!r}", f"options: {options}", f"notes:   {notes}"]
        if "chosen" in self.scores:
            table = self.scores.to_dataframe()
            table["chosen"] = np.where(table["chosen"], "*", "")
            lines.append(table.to_string(float_format="{:.4g}".format, index_names=False))
        return "\n".join(lines)

    @property
    def has_unbiased_mean(self) -> bool:
        """Tell whether its map is the unbiased lognormal mean, and not the predictive one."""
        return self.format == 1 and isinstance(self.options.get("transform"), Log)

    @property
    def _effects(self) -> Effects:
        trend = self.options.get("trend")
        if not isinstance(trend, Effects):
            raise ValueError(
                "This choice has no fitted effects. Give choose covariates that improve the map."
            )
        return trend

    @property
    def importance(self) -> xr.DataArray:
        """Give how much each covariate matters, from the most to the least.

        It is the standard deviation of what the covariate adds over the observations, in the units
        of the values after any transform. It is empty if no covariate is used.
        """
        by_name = getattr(self.options.get("trend"), "importance", {})
        names = sorted(by_name, key=lambda name: -by_name[name])
        sizes = np.array([by_name[name] for name in names], dtype=np.float64)
        return xr.DataArray(sizes, {"covariate": names}, name="importance")

    def effect(self, covariate: str) -> xr.Dataset:
        """Trace what one covariate adds, with its standard error, while the others are average."""
        return self._effects.effect(covariate)

    def plot(self, ax: "Axes | None" = None, *, kind: str = "scores") -> "Axes":
        """Draw the ``"scores"`` of the candidates, or the ``"effects"`` of the covariates.

        The effects take a panel for the importance of all, and one for each that matters most.
        """
        if choose("kind", kind, ("scores", "effects")) == "scores":
            return plot_choice(self.scores, ax)
        effects = self._effects
        importance = self.importance
        leading = [effects.effect(name) for name in importance["covariate"].values[:_MOST_PLOTTED]]
        transform = self.options.get("transform")
        provenance = self.model.provenance
        recorded = provenance.value_units if provenance else None
        unit = f"on the scale of {type(transform).__name__}" if transform else recorded
        return plot_effects(importance, leading, unit, ax)

    def to_json(self) -> str:
        """Write versioned text that `from_json` reads back exactly."""
        scores = {
            str(name): [_finite_or_none(entry) for entry in column.values.tolist()]
            for name, column in self.scores.variables.items()
        }
        stored = {
            "choice_format": self.format,
            "model": json.loads(self.model.to_json()),
            "options": dict(self.options),
            "scores": scores,
            "notes": self.scores.attrs,
        }
        return json.dumps(stored, default=_as_table)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read a choice of this or any earlier release. The text is data: nothing is executed."""
        try:
            stored = json.loads(text)
            version = stored["choice_format"]
            if version > FORMAT:
                raise ValueError(f"This choice has format {version}. Upgrade xvario.")
            options = {name: _option(value) for name, value in stored["options"].items()}
            scores = {
                name: ("candidate", [np.nan if entry is None else entry for entry in column])
                for name, column in stored["scores"].items()
            }
            model = model_from_json(json.dumps(stored["model"]))
            return cls(model, options, xr.Dataset(scores, attrs=stored["notes"]), format=version)
        except (KeyError, TypeError, AttributeError, RecursionError, json.JSONDecodeError) as error:
            raise ValueError(f"The text is not that of a Choice ({error!r}).") from None


def _finite_or_none(entry: object) -> object:
    return None if isinstance(entry, float) and not np.isfinite(entry) else entry


def _as_table(value: object) -> Attrs:
    """Give JSON the name of an option's type, and its fields."""
    if not is_dataclass(value):
        raise TypeError(f"A choice with the option {value!r} cannot be stored.")
    by_name = {entry.name: getattr(value, entry.name) for entry in fields(value)}
    return {"type": type(value).__name__, **by_name}


def _option(value: object) -> object:
    """Read back one option: a stored object, a tuple, or a plain value."""
    if isinstance(value, list):
        return tuple(value)
    if not isinstance(value, dict):
        return value
    arguments = {name: entry for name, entry in value.items() if name != "type"}
    if value["type"] == Effects.__name__:
        arguments["numbers"] = [*map(_option, arguments["numbers"])]
        arguments["classes"] = [*map(_option, arguments["classes"])]
        arguments["curve"] = _option(arguments["curve"])
    return _TYPE_BY_NAME[value["type"]](**arguments)
