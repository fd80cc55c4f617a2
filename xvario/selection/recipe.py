"""A candidate of a choice: what it is before it is fitted, and after."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from xvario.latent.effects import Effects
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.families import Exponential, Matern
from xvario.models.spatial import Nugget, SpatialModel
from xvario.runtime.types import Attrs
from xvario.transforms.base import Transform
from xvario.transforms.normalizers import BoxCox, Log

EXPONENTIAL = 0.5  # the smoothness at which a Matérn model is the exponential one

# These fields of a recipe shape the covariance, and leave the values and their mean as they are.
SHAPE = ("smoothness", "structures", "is_anisotropic")

_MOST_NAMED = 4  # covariates in the name of a candidate

# A search cannot leave a circle, where the azimuth has no effect, so it starts from this ellipse.
_FIRST_RATIO = 0.8
_FIRST_AZIMUTH = 45.0


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The default is the simplest candidate: one isotropic exponential structure."""

    smoothness: float = EXPONENTIAL
    structures: int = 1
    is_anisotropic: bool = False
    transform: Transform | None = None
    covariates: tuple[str, ...] = ()
    is_selective: bool = False
    slopes_vary: bool = False
    drift: tuple[str, ...] = ()
    sill_varies: bool = False
    has_fields: bool = False

    def __str__(self) -> str:
        parts = ["exponential" if self.smoothness == EXPONENTIAL else f"Matérn {self.smoothness:g}"]
        if self.structures > 1:
            parts[0] += " + exponential"
        if self.is_anisotropic:
            parts.append("anisotropic")
        if self.has_fields:
            parts.append("parameter fields")
        if self.transform:
            is_root = isinstance(self.transform, BoxCox)
            parts.append("square root" if is_root else type(self.transform).__name__.lower())
        if self.covariates:
            count = len(self.covariates)
            named = " + ".join(self.covariates) if count <= _MOST_NAMED else f"{count} covariates"
            if self.is_selective:
                named += " by relevance"
            parts.append(f"{named} by step" if self.slopes_vary else named)
        if self.drift:
            parts.append(f"drift {' + '.join(self.drift)}")
        if self.sill_varies:
            parts.append("sill by step")
        return ", ".join(parts)

    @property
    def is_censored(self) -> bool:
        return self.transform is not None and self.transform.gives_intervals

    @property
    def shape_parameters(self) -> int:
        """Count a range and a sill for each structure, and any shared ratio and azimuth."""
        return 2 * self.structures + 2 * self.is_anisotropic

    @property
    def is_sound(self) -> bool:
        """Tell whether it can be fitted and trusted. A drift has no prior to hold it back.

        So it would take from covariates what they explain, and under a log transform its
        uncertainty would raise the mean without bound.
        """
        return not (self.drift and (self.covariates or isinstance(self.transform, Log)))

    def differs_only_in(self, other: "Recipe", *names: str) -> bool:
        return replace(self, **{name: getattr(other, name) for name in names}) == other

    def starting_model(self, like: Model | None, extent: float) -> SpatialModel:
        """Build the model that a fit starts from: near one that is `like` it, or else broad.

        A second structure starts as long as the region's `extent`, and makes the first shorter.
        """
        earlier: SpatialModel = Exponential(range=extent / 4)
        if isinstance(like, SpatialModel) and like.structures and not like.sizes:
            earlier = like
        model: SpatialModel = Nugget(earlier.nugget)
        shortest_first = sorted(earlier.structures, key=lambda part: getattr(part, "range", extent))
        for number in range(self.structures):
            old = shortest_first[min(number, len(shortest_first) - 1)]
            reach = getattr(old, "range", extent)
            if len(earlier.structures) < self.structures:
                reach = extent if number else min(reach, extent) / 3
            elif self.structures > 1 and number == 0:
                # Beside a rough structure, a smoother one takes over only the shortest lags.
                reach *= getattr(old, "smoothness", EXPONENTIAL) / self.smoothness
            anisotropy = old.anisotropy
            if self.is_anisotropic and (anisotropy is None or anisotropy.ratio == 1):
                vertical = anisotropy.vertical_ratio if anisotropy else 1.0
                anisotropy = Anisotropy(_FIRST_RATIO, _FIRST_AZIMUTH, vertical_ratio=vertical)
            psill = getattr(old, "psill", 1.0)
            shape: Attrs = {"range": reach, "psill": psill, "anisotropy": anisotropy}
            if number or self.smoothness == EXPONENTIAL:
                model += Exponential(**shape)
            else:
                model += Matern(smoothness=self.smoothness, **shape)
        return model


@dataclass(frozen=True, eq=False, kw_only=True)
class Contestant:
    """This is a fitted recipe: a `model` and the `options` for `krige`.

    Its covariates' effects were also fitted without each of some groups of sites, and validation
    uses those `withheld_effects`. `covariate_gain` is what they add to the log-likelihood.
    """

    recipe: Recipe
    model: Model
    options: Attrs
    withheld_effects: Mapping[int, Effects] = field(default_factory=dict)
    covariate_gain: float = 0.0


def with_variances_scaled(model: Model, factor: float) -> Model:
    return model._with({key: variance * factor for key, variance in model._variances().items()})
