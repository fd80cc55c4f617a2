"""The arguments that the verbs which pair observations share."""

from dataclasses import dataclass

from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike, OfCoordinates
from xvario.inputs.field import Companion
from xvario.inputs.zones import ZonesLike
from xvario.latent.trend import TrendLike
from xvario.transforms.apply import TransformLike
from xvario.variogram.lags.bins import BinsLike
from xvario.variogram.lags.directions import DirectionLike
from xvario.variogram.lags.time_lags import TimeLagsLike
from xvario.variogram.setup.layout import Pool
from xvario.variogram.setup.subsets import WindowLike


@dataclass(frozen=True, eq=False, kw_only=True)
class VariogramOptions:
    """The arguments as the user gave them. `estimate` says what each means."""

    bins: BinsLike = 15
    max_lag: float | str | None = None
    pool: Pool = None
    direction: DirectionLike = None
    time_lags: TimeLagsLike = None
    vertical_lags: BinsLike | None = None
    window: WindowLike = None
    zones: ZonesLike = None
    weights: Companion | None = None
    mean: Companion | OfCoordinates | None = None
    drift: DriftLike = None
    trend: TrendLike = None
    transform: TransformLike = None
    sample: float | None = None
    seed: int | None = 0
    coords: Names = None
    metric: MetricLike = None
