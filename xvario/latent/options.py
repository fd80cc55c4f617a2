"""The arguments that describe the data, whichever verb they are given to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias, TypeVar, overload

from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Companion, Field
from xvario.inputs.target import Target
from xvario.inputs.zones import ZonesLike
from xvario.latent.learned import Learned, is_estimator
from xvario.latent.terms import MeanTerm
from xvario.latent.trend import TrendLike
from xvario.transforms.apply import TransformLike
from xvario.transforms.predictive import Limits

Option = TypeVar("Option")

# With several variables an option may be a dictionary, with an entry for each.
PerVariable: TypeAlias = Option | Mapping[str, Option] | None


@overload
def for_variable(option: Mapping[str, Option], name: str) -> Option | None: ...
@overload
def for_variable(option: Option, name: str) -> Option: ...
def for_variable(option: object, name: str) -> object:
    """Return the entry of an option that applies to the variable of this name."""
    return option.get(name) if isinstance(option, Mapping) else option


@dataclass(frozen=True, eq=False, kw_only=True)
class DataOptions:
    """These are the arguments as the user gave them. `krige` says what each means."""

    mean: PerVariable[MeanTerm] = None
    drift: DriftLike = None
    trend: TrendLike = None
    error_variance: PerVariable[Companion] = None
    transform: PerVariable[TransformLike] = None
    limits: Limits = None
    zones: ZonesLike = None

    def __post_init__(self) -> None:
        if is_estimator(self.trend):
            object.__setattr__(self, "trend", Learned(self.trend))

    def with_named_covariates(self, fields: Sequence[Field], target: Target | None) -> Self:
        """Name the covariates of a learned trend, unless the user has.

        Neither an observed variable nor its error variance is taken for one.
        """
        if not isinstance(self.trend, Learned):
            return self
        observed = [field.name for field in fields]
        errors = [for_variable(self.error_variance, name) for name in observed]
        excluded = [*observed, *(error for error in errors if isinstance(error, str))]
        return replace(self, trend=self.trend.with_covariates_of(fields[0], target, excluded))
