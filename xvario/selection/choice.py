"""A choice of model and options, as a value that can be shown, stored and applied."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, is_dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from xvario.kriging.setup.options import Neighborhood
from xvario.latent.slopes import Slopes
from xvario.models.base import Model, model_from_json
from xvario.models.value import show
from xvario.plotting.choice import plot_choice
from xvario.runtime.types import Foreign
from xvario.transforms.censored import Censored
from xvario.transforms.normalizers import BoxCox, Log

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 1

_OPTION_TYPES = {each.__name__: each for each in (Neighborhood, Slopes, BoxCox, Log, Censored)}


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

    Examples
    --------
    >>> import xvario as xv
    >>> choice = xv.datasets.soil_samples().vario.choose("zinc")
    >>> xv.Choice.from_json(choice.to_json()) == choice
    True
    """

    model: Model
    options: Mapping[str, Foreign]
    scores: xr.Dataset

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", MappingProxyType(dict(self.options)))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.model, dict(self.options), self.scores)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash(self.model)

    def __repr__(self) -> str:
        table = self.scores.to_dataframe()
        table["chosen"] = np.where(table["chosen"], "*", "")
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        notes = ", ".join(f"{name}={show(value)}" for name, value in self.scores.attrs.items())
        return "\n".join(
            [
                f"model:   {self.model!r}",
                f"options: {options}",
                f"notes:   {notes}",
                table.to_string(float_format="{:.4g}".format, index_names=False),
            ]
        )

    def to_json(self) -> str:
        """Versioned text that `from_json` reads back exactly."""
        options = {
            name: {"type": type(value).__name__, **asdict(value)}
            if is_dataclass(value) and not isinstance(value, type)
            else value
            for name, value in self.options.items()
        }
        scores = {
            str(name): [
                each if pd.notna(each) and each != np.inf else None for each in own.values.tolist()
            ]
            for name, own in self.scores.variables.items()
        }
        return json.dumps(
            {
                "choice_format": FORMAT,
                "model": json.loads(self.model.to_json()),
                "options": options,
                "scores": scores,
                "notes": self.scores.attrs,
            },
            sort_keys=False,
        )

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """The text is data: nothing in it is executed."""
        try:
            stored = json.loads(text)
            if stored["choice_format"] > FORMAT:
                raise ValueError(
                    f"This choice has format {stored['choice_format']}. Upgrade xvario."
                )
            options = {name: _option(value) for name, value in stored["options"].items()}
            scores = {
                name: ("candidate", [np.nan if each is None else each for each in own])
                for name, own in stored["scores"].items()
            }
            return cls(
                model_from_json(json.dumps(stored["model"])),
                options,
                xr.Dataset(scores, attrs=stored["notes"]),
            )
        except (KeyError, TypeError, AttributeError, RecursionError, json.JSONDecodeError) as error:
            raise ValueError(f"The text is not that of a Choice ({error!r}).") from None

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the score of each candidate, with the winner marked."""
        return plot_choice(self.scores, ax)


def _option(value: Foreign) -> Foreign:
    if isinstance(value, dict):
        return _OPTION_TYPES[value["type"]](
            **{key: each for key, each in value.items() if key != "type"}
        )
    return tuple(value) if isinstance(value, list) else value
