"""The arguments that describe the data, whichever verb they are given to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar, overload

from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Companion
from xvario.inputs.zones import ZonesLike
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
