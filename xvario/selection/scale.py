"""What the values say of their own scale: whether they have zeros, and which transforms suit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.inputs import units
from xvario.runtime.types import Array
from xvario.selection.sample import WorkingSample
from xvario.transforms.base import Transform
from xvario.transforms.censored import Censored
from xvario.transforms.normalizers import BoxCox, Log

# A zero may be read back as this share of the largest value: after arithmetic in double
# precision, and after packing with a scale and an offset in single precision.
_ARITHMETIC_ERROR = 1e-12
_PACKING_ERROR = 1e-6

_OFTEN = 0.05  # the share of zeros that makes them more than chance
_MOSTLY_CENSORED = 0.2  # below this share of zeros, a root serves as well as censoring

# Below this skewness there is no long tail to tame. Where the largest value is less than this
# multiple of the least, any power of them is nearly a straight line, so the data cannot choose one.
_SKEWED = 0.3
_WIDE_RANGE = 2.0

# The latent variogram needs this many values, and conditioning is too slow beyond this many sites.
_FEWEST_TO_CENSOR = 100
_MOST_SITES_TO_CENSOR = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class ValueScale:
    """`zeros` are those of the sample's `values` that are 0 but for rounding."""

    sample: WorkingSample
    values: Array
    zeros: Array
    is_never_negative: bool

    @classmethod
    def of(cls, sample: WorkingSample) -> Self:
        values = sample.field.values.values
        values = values[~np.isnan(values)]
        largest = np.abs(values).max()
        rounding = _ARITHMETIC_ERROR * largest
        # A tiny value that is negative, or comes often, is a packed zero and no measurement.
        is_packed = sample.least < 0 or np.mean(values == sample.least) >= _OFTEN
        if is_packed and abs(sample.least) <= _PACKING_ERROR * largest:
            rounding = max(rounding, abs(sample.least))
        return cls(
            sample=sample,
            values=values,
            zeros=values[np.abs(values) <= rounding],
            is_never_negative=sample.least >= -rounding,
        )

    @property
    def automatic_limits(self) -> tuple[float, None] | None:
        """Keep values that are never negative, and often zero, from going negative."""
        is_often_zero = len(self.zeros) > 1 and len(self.zeros) >= _OFTEN * len(self.values)
        return (0.0, None) if self.is_never_negative and is_often_zero else None

    def transforms(self) -> list[Transform]:
        """List the transforms worth trying. A power needs a true zero, which °C does not have."""
        sample = self.sample
        if not self.is_never_negative or units.is_temperature(sample.field.attrs.get("units")):
            return []
        is_narrow = self.values.max() < _WIDE_RANGE * self.values.min()
        if is_narrow or scipy.stats.skew(self.values) < _SKEWED:
            return []
        root = BoxCox(0.5, shift=max(-sample.least, 0.0) + 0.0)
        may_have_zeros = len(self.zeros) or sample.least <= 0 or not sample.is_scanned_whole
        if not may_have_zeros:
            return [root, Log()]
        can_censor = (
            len(self.zeros) > _MOSTLY_CENSORED * len(self.values)
            and len(self.values) >= _FEWEST_TO_CENSOR
            and sample.sites <= _MOST_SITES_TO_CENSOR
        )
        return [root, Censored(max(float(self.zeros.max()), 0.0))] if can_censor else [root]


def power_of(transform: Transform | None) -> float:
    """Give the power that one of these transforms raises values to. That of the log is 0."""
    if isinstance(transform, BoxCox):
        return float(transform.lmbda or 0.0)
    return 0.0 if isinstance(transform, Log) else 1.0
