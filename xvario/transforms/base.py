"""What every transform offers: a fit, a map of the data, and the way back."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from xvario.runtime.types import Array


@dataclass(frozen=True)
class Transform:
    """The base of what ``transform=`` takes. `forward` and `inverse` work on NumPy arrays."""

    # Whether kriged values are probabilities, and not values that map back to the data's units.
    gives_probabilities: ClassVar[bool] = False

    # Whether the inverse can leave the data's range far behind.
    may_overflow: ClassVar[bool] = True

    # Whether some values say only that the transformed field lies in an interval.
    gives_intervals: ClassVar[bool] = False

    @property
    def is_unit_free(self) -> bool:
        """Tell whether the transformed values vary alike in any unit of the data."""
        return not self.may_overflow

    @property
    def is_fitted(self) -> bool:
        return True

    @property
    def has_pole(self) -> bool:
        """Tell whether the inverse is infinite at a finite value."""
        return False

    def fit(self, values: ArrayLike) -> Self:
        """Return a copy whose open parameters, if it has any, are fitted to these values."""
        return self

    def forward(self, values: Array) -> Array:
        """Map values in the data's units to the transformed ones."""
        raise NotImplementedError

    def inverse(self, values: Array) -> Array:
        """Map transformed values back to the data's units."""
        raise NotImplementedError

    def check(self, values: Array) -> None:
        """Refuse values outside the domain."""

    def __str__(self) -> str:
        return repr(self)


def valid_values(values: ArrayLike) -> Array:
    """Flatten the values to float64, and leave out those that are missing."""
    flat = np.asarray(values, dtype=np.float64).ravel()
    return flat[~np.isnan(flat)]
