"""Fields that never fade: one that is the same at all times, and one that repeats."""

import re
from typing import Self

import numpy as np
import pandas as pd

from xvario.geometry.separation import Separation
from xvario.inputs import times
from xvario.models.base import Model
from xvario.models.parameter import Quantity
from xvario.models.persistence import MarkovTerm
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.spatial import SpatialModel
from xvario.runtime.errors import positive_number
from xvario.runtime.types import Array, Attrs

_COUNT_AND_UNIT = re.compile(r"\s*(\d+\.?\d*)?\s*([A-Za-z]+)\s*")


class Lasting(SpaceTimeModel):
    """C(h, t) = C(h): a field that is the same at all times, or with a `period`, a cycle.

    Add it to a model of what changes, as in ``Lasting(a) + Separable(b, c) + d``. The nugget of
    `model` is each station's own offset, or its own cycle.

    A cycle has C(h, t) = C(h) cos(2π t / period). It is one sine wave at each place, whose
    amplitude and phase vary in space. For another shape, add a second with half the period.

    Parameters
    ----------
    model : Model
        A spatial model. A cycle needs one with a sill.
    period : duration or float, optional
        Such as ``"24h"``, ``"365.25D"`` or ``"1 year"``, which follows the data's calendar. A
        number is in `time_unit`, or else in that of the models that this one is added to.
    time_unit : str, optional
        As for `SpaceTimeSum`. A period that is a duration needs none.

    References
    ----------
    Kyriakidis and Journel (1999), Mathematical Geology 31, 651-684.

    Examples
    --------
    >>> import xvario as xv
    >>> model = xv.Lasting(xv.Nugget(2)) + xv.Lasting(xv.Nugget(1), period="24h") + xv.Nugget(4)
    >>> model.covariance(0, [0, 12, 24])
    array([7., 1., 3.])
    """

    period: float | None
    _part_names = ("space",)

    def __init__(
        self,
        model: SpatialModel,
        period: times.Duration | None = None,
        *,
        time_unit: str | None = None,
    ) -> None:
        if not isinstance(model, SpatialModel):
            raise ValueError(f"model={model!r} must be a spatial model such as xv.Spherical.")
        self._build(time_unit, space=model)
        self._set(period=None)
        if period is None:
            return
        self._require_sill("A cycle")
        length, unit = _read_period(period)
        unit_of_model = self.time_unit or unit
        self._set(period=_converted(length, unit, unit_of_model), time_unit=unit_of_model)

    @property
    def model(self) -> SpatialModel:
        """The spatial model of the field."""
        return self.space

    @property
    def sill(self) -> Quantity:
        return self.space.sill

    @property
    def _fades(self) -> bool:
        return False

    @property
    def _measures_time(self) -> bool:
        return self.period is not None

    def _arguments(self) -> Attrs:
        return {"model": self.space, "period": self.period, "time_unit": self.time_unit}

    def _shown(self) -> Attrs:
        return {name: value for name, value in self._arguments().items() if value is not None}

    def _in_unit(self, unit: str | None) -> Self:
        if self.period is None:
            return self
        return self._copy(period=_converted(self.period, self.time_unit, unit), time_unit=unit)

    def _markov_terms(self) -> list[MarkovTerm[Model]] | None:
        return [MarkovTerm(space=self.space, period=self.period)] if self.is_bounded else None

    def _covariance(self, separation: Separation) -> Array:
        if self.period is None:
            return self.space._covariance(separation)
        turns = separation.duration() / self.period
        return self.space._covariance(separation) * np.cos(2 * np.pi * turns)

    def _semivariance(self, separation: Separation) -> Array:
        if self.period is None:
            return self.space._semivariance(separation)
        return self.sill - self._covariance(separation)

    def _equivalent_velocity(self) -> Quantity:
        return np.nan


def _read_period(period: times.Duration) -> tuple[float, str | None]:
    """Split a period into a length and its unit. A plain number has none."""
    if not times.is_duration(period):
        return positive_number("period", period), None
    if isinstance(period, np.timedelta64) and np.datetime_data(period.dtype)[0] in "YM":
        return positive_number("period", float(period / np.timedelta64(1, "M"))), "months"
    match = _COUNT_AND_UNIT.fullmatch(period) if isinstance(period, str) else None
    try:
        if match:
            length = float(match[1] or 1)
            unit = times.time_unit(match[2])
        else:
            length = pd.Timedelta(period) / pd.Timedelta(1, "D")
            unit = "D"
    except ValueError as error:
        raise ValueError(
            f"period={period!r} is not a duration. Write it like '24h', '365.25D' or '1 year'."
        ) from error
    if isinstance(period, str) and not re.search("[A-Za-z:]", period):
        raise ValueError(f"period={period!r} has no unit. Write it like '24h', or give a number.")
    return positive_number("period", length), unit


def _converted(period: float, unit: str | None, wanted: str | None) -> float:
    """Express a period in another unit, which must be of the same kind."""
    if unit and wanted and (unit in times.MONTHS) != (wanted in times.MONTHS):
        raise ValueError(
            f"A period of {period:g} {unit} cannot be counted in {wanted!r}, because months differ "
            "in length. Beside days or hours, write a year as '365.25D', or as '365D' or '360D' in "
            "such calendars. Beside months, write it as '1 year'."
        )
    return period * times.unit_ratio(unit, wanted)
