"""What a call asks of the predictive distribution, beside the prediction."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.latent.refusals import Feature
from xvario.runtime.types import Array, Attrs
from xvario.transforms.predictive import Distribution


class Output(NamedTuple):
    """This is one variable of a result."""

    values: xr.Variable
    attrs: Attrs


@dataclass(frozen=True, eq=False, kw_only=True)
class Summaries:
    """It asks for the quantiles at `levels`, the exceedance of `thresholds`, and the `moments`."""

    levels: Array | None = None
    thresholds: Array | None = None
    moments: bool = False

    @classmethod
    def parse(
        cls, quantiles: ArrayLike | None, exceedance: ArrayLike | None, moments: bool
    ) -> Self:
        levels = _as_numbers(quantiles)
        if levels is not None and not (_is_list(levels) and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(
                f"quantiles={quantiles!r} must lie between 0 and 1, as in [0.05, 0.95]."
            )
        thresholds = _as_numbers(exceedance)
        if thresholds is not None and not (_is_list(thresholds) and np.isfinite(thresholds).all()):
            raise ValueError(f"exceedance={exceedance!r} must be finite values, as in [0, 10].")
        return cls(levels=levels, thresholds=thresholds, moments=bool(moments))

    def __bool__(self) -> bool:
        return self.moments or bool(self.labels)

    @property
    def features(self) -> list[Feature]:
        return [Feature.SUMMARIES] if self else []

    @property
    def labels(self) -> Attrs:
        """Give the labels of the dimensions that these add to a result."""
        by_dim = {"quantile": self.levels, "threshold": self.thresholds}
        return {dim: labels for dim, labels in by_dim.items() if labels is not None}

    def of(self, distribution: Distribution, name: str, attrs: Attrs) -> dict[str, Output]:
        """Summarise the variable of this name and attributes, under the suffixes of the outputs."""
        outputs = {}
        if self.moments:
            mean, variance = distribution.moments()
            outputs["mean"] = Output(mean, attrs | {"long_name": f"predictive mean of {name}"})
            long_name = f"predictive standard deviation of {name}"
            outputs["std"] = Output(variance**0.5, attrs | {"long_name": long_name})
        if self.levels is not None:
            quantiles = distribution.quantiles(xr.Variable("quantile", self.levels))
            outputs["quantile"] = Output(quantiles, attrs | {"long_name": f"quantile of {name}"})
        if self.thresholds is not None:
            chance = distribution.exceedance(xr.Variable("threshold", self.thresholds))
            long_name = f"probability that {name} exceeds the threshold"
            outputs["exceedance"] = Output(chance, {"long_name": long_name, "units": "1"})
        return outputs


def _as_numbers(given: ArrayLike | None) -> Array | None:
    return None if given is None else np.atleast_1d(np.asarray(given, dtype=np.float64))


def _is_list(numbers: Array) -> bool:
    return numbers.ndim == 1 and numbers.size > 0
