"""What a fitted model remembers. None of it counts when models are compared."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum

import xarray as xr

from xvario.inputs import units
from xvario.models.parameter import Quantity
from xvario.models.value import show
from xvario.runtime.types import Attrs


@dataclass(frozen=True)
class Provenance:
    """The kind of coordinates, the units, the transform and any other metric that the fit saw."""

    geometry: str | None = None
    distance_units: str | None = None
    transform: str | None = None
    value_units: str | None = None  # of each variable, with commas between
    metric: str | None = None
    vertical_units: str | None = None
    covariates: str | None = None  # of a learned trend that was taken off, with commas between

    def conflicts_with(self, other: "Provenance") -> bool:
        """Tell whether two fits saw different spaces or units, so that their models cannot add.

        The units of the values count only if both know them, which models of format 1 do not.
        """
        our_units = self.value_units
        their_units = other.value_units
        if our_units and their_units and not units.same_scale(our_units, their_units):
            return True
        return replace(self, value_units=their_units, covariates=other.covariates) != other


class FitStatus(IntEnum):
    """The problems that a fit may have, the gravest first. `Diagnostics` explains each."""

    SUCCESS = 0
    EMPTY = 1
    CONSTANT = 2
    NO_STRUCTURE = 3
    TOO_FEW_BINS = 4
    RANGE_UNRESOLVED = 5
    ON_BOUND = 6
    NOT_CONVERGED = 7


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """How well a model fits. Over kept dimensions each number is a DataArray.

    `weighted_error` is the minimised sum of weighted squares. `status` is 0 for a sound fit, else
    the first that applies of: 1 empty, 2 constant, 3 no spatial structure, 4 too few bins, 5 a
    range that the bins do not resolve, 6 a parameter on its bound, 7 not converged.

    `coefficients` are those of a likelihood's mean: their ``estimate`` and ``standard_error`` over
    ``term``, in the unit of the values over that of the term.
    """

    method: str
    converged: Quantity
    status: Quantity
    rmse: Quantity = None
    mae: Quantity = None
    r2: Quantity = None
    weighted_error: Quantity = None
    log_likelihood: Quantity = None
    aic: Quantity = None
    standard_errors: dict[str, Quantity] | None = None
    warnings: tuple[str, ...] = ()
    coefficients: xr.Dataset | None = None

    def as_dict(self) -> Attrs:
        """Return the entries that this kind of fit has, leaving out those that are None."""
        entries = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in entries.items() if value is not None}

    def __repr__(self) -> str:
        entries = ", ".join(f"{name}={show(value)}" for name, value in self.as_dict().items())
        return f"Diagnostics({entries})"
