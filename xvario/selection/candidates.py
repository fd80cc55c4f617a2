"""The candidates of a choice. Each changes one thing about the best so far, and is fitted again."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from xvario.fitting.fit import fit
from xvario.fitting.gaussian import Replicates
from xvario.geometry.footprints import GridCells, Outlines
from xvario.inputs.classes import is_categorical
from xvario.inputs.field import Field, read_field, value_units
from xvario.inputs.target import Target
from xvario.kriging.neighbors.search import THINNING
from xvario.kriging.setup.options import Neighborhood
from xvario.kriging.setup.sills import variance_ratio
from xvario.latent.discretisation import support_of_target
from xvario.latent.options import DataOptions
from xvario.latent.slopes import Slopes
from xvario.latent.supports import Support
from xvario.latent.terms import AtObservations
from xvario.latent.variable import prepare
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.families import Exponential, Matern
from xvario.models.parameter import Role
from xvario.models.records import Provenance
from xvario.models.spatial import Nugget, SpatialModel
from xvario.runtime.types import Attrs, Foreign
from xvario.selection.covariates import CovariateFit
from xvario.selection.rough_fit import rough_fit
from xvario.selection.sample import SITE, STEP, WorkingSample
from xvario.transforms.apply import transformed
from xvario.transforms.censored import Censored
from xvario.transforms.normalizers import BoxCox, Log, Transform
from xvario.variogram.estimate import estimate

_OFTEN = 0.05  # the share of zeros that makes them more than chance
_GLOBAL_UP_TO = 1500
_PER_SCALE = 24
_FEW_VALUES = 12


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What a candidate is, before it is fitted. A `smoothness` of ½ is the exponential model."""

    smoothness: float = 0.5
    structures: int = 1
    is_anisotropic: bool = False
    transform: Transform | None = None
    covariates: tuple[str, ...] = ()
    slopes_vary: bool = False
    drift: tuple[str, ...] = ()
    sill_varies: bool = False
    has_fields: bool = False

    def __str__(self) -> str:
        family = "exponential" if self.smoothness == 0.5 else f"Matérn {self.smoothness:g}"
        parts = {
            family + " + exponential" * (self.structures > 1): True,
            "anisotropic": self.is_anisotropic,
            "parameter fields": self.has_fields,
            _named(self.transform): self.transform,
            f"{' + '.join(self.covariates)}{' by step' * self.slopes_vary}": self.covariates,
            f"drift {' + '.join(self.drift)}": self.drift,
            "sill by step": self.sill_varies,
        }
        return ", ".join(name for name, is_used in parts.items() if is_used)


def _named(transform: Transform | None) -> str:
    return "square root" if isinstance(transform, BoxCox) else type(transform).__name__.lower()


class Contestant(NamedTuple):
    recipe: Recipe
    model: Model
    options: Attrs


def automatic_limits(sample: WorkingSample) -> tuple[float, None] | None:
    zeros = int((sample.field.values == 0).sum())
    is_often = zeros > 1 and zeros >= _OFTEN * int(sample.field.values.count())
    return (0.0, None) if sample.least == 0 and is_often else None


def neighborhood(sample: WorkingSample, is_whole: bool) -> Neighborhood | None:
    """All observations if they are few; else ever sparser sets, as far as the gaps need."""
    count = int(sample.field.values.count(SITE).max())
    count = count * sample.sites // sample.field.locations.count if is_whole else count
    if max(count, sample.sites // 4 if len(sample.field.values) > 1 else 0) <= _GLOBAL_UP_TO:
        return None
    points = sample.points[sample.field.values.notnull().any(STEP).values]
    spacing = np.median(
        scipy.spatial.KDTree(points).query(points[:: len(points) // 500 + 1], 2)[0][:, 1]
    )
    reach = np.quantile(sample.gaps, 0.95) / spacing if len(sample.gaps) and spacing else 0
    useful = 2 if reach < 4 else 5
    scales = int(min(useful, np.log(count / _PER_SCALE) / np.log(THINNING) + 1.5))
    return (
        Neighborhood(_PER_SCALE * scales, scales=scales)
        if scales > 1
        else Neighborhood(2 * _PER_SCALE)
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitter:
    """Fits recipes to `data`, the part of a sample that is for fitting. `options` are for all."""

    sample: WorkingSample
    data: xr.Dataset
    covariates: Sequence[str]
    options: Attrs

    @cached_property
    def _field(self) -> Field:
        return read_field(self.data, self.sample.field.name, coords=self.options["coords"])

    @cached_property
    def _footprints(self) -> Outlines | GridCells | None:
        return self._support.footprints

    @cached_property
    def _support(self) -> Support:
        return support_of_target(
            Target(self.data, self._field.locations), self._field.locations, None, nodes=100
        )

    @cached_property
    def _known(self) -> dict[Hashable, list[Replicates]]:
        return {}

    @cached_property
    def _extent(self) -> float:
        return float(np.linalg.norm(np.ptp(self.sample.points, axis=0))) or 1.0

    @property
    def count(self) -> int:
        return int(self._field.values.count())

    @property
    def has_few_values(self) -> bool:
        values = self._field.values
        return (
            len(np.unique(self.sample.points, axis=0)) < 5
            or self.count < _FEW_VALUES
            or not values.max() > values.min()
        )

    def guess(self) -> Contestant:
        """For too few values to fit anything: a broad model, whose variance is not too small."""
        field, recipe, options = self._field, Recipe(), dict(self.options)
        if name := self._evident_covariate():
            recipe = Recipe(covariates=(name,))
            options["trend"] = slopes = self._slopes(recipe, field, self._start(recipe, None))
            field = _without(slopes, field)
        counts = field.values.count(SITE)
        squares = float(((field.values - field.values.mean(SITE)) ** 2).sum())
        variance = squares / max(int((counts - 1).clip(min=0).sum()) - len(recipe.covariates), 1)
        if self.sample.is_series:  # other steps may vary, though these do not
            options["step_variance"] = variance = variance or 1.0
            recipe = replace(recipe, sill_varies=True)
        sill = variance * (1.3 + 3 / int(counts.max()))
        model = Exponential(range=self._extent, psill=0.9 * sill, nugget=0.1 * sill)
        return Contestant(recipe, self._finished(model, None), options)

    def _evident_covariate(self) -> str | None:
        """The one that correlates most, if chance would do as well less than once in a hundred."""
        table = self.data[[self._field.name, *self.covariates]].to_dataframe()
        chances = {}
        for name in self.covariates:
            pairs = table[[name, self._field.name]].dropna()
            if is_categorical(self.data.variables[name]) or pairs.nunique().min() < 4:
                continue
            chances[name] = scipy.stats.pearsonr(*pairs.to_numpy(float).T).pvalue
        best = min(chances, key=chances.__getitem__, default=None)
        return best if best and chances[best] * len(chances) < 0.01 else None

    def changes(self) -> Iterator[list[Attrs]]:
        """Round by round, the changes of which at most one is made."""
        field, count, is_series = self.sample.field, self.count, len(self.sample.field.values) > 1
        useful = tuple(
            name
            for name in self.covariates
            if is_categorical(field.dataset.variables[name]) or field.dataset[name].std() > 0
        )
        if is_series:
            yield [{"sill_varies": True}]
        slopes: list[Attrs] = [{"covariates": (name,)} for name in useful[:6]] * (len(useful) > 1)
        if useful:
            slopes += [
                {"covariates": useful, "slopes_vary": each}
                for each in (False, True)[: 1 + is_series]
            ]
        yield slopes
        yield [{"transform": each} for each in self._transforms()]
        yield slopes  # a covariate may be linear only in the transformed values
        yield [{"smoothness": 1.5}]
        if self._footprints:
            return
        can_turn = count >= 60 and len(field.locations.space.names) in (2, 3)
        yield [{"is_anisotropic": True}] * can_turn
        yield [
            {"structures": 2},
            *[{"structures": 2, "is_anisotropic": True}] * (can_turn and count >= 1000),
        ] * (count >= 150)
        yield [{"smoothness": 0.5}, {"smoothness": 1.5}, {"smoothness": 2.5}] * (count >= 1000)
        yield [{"drift": ("linear",)}] * (count >= 30 and self.options["neighbors"] is None)
        yield [{"has_fields": True}] * (
            field.locations.count >= 2000
            and len(field.locations.space.names) == 2
            and "sampled_locations" not in self.sample.notes
        )

    def _transforms(self) -> list[Transform]:
        values = self.sample.field.values.values
        valid = values[~np.isnan(values)]
        if self.sample.least < 0 or scipy.stats.skew(valid) < 0.3 or self._footprints:
            return []
        if self.sample.least > 0:
            return [BoxCox(0.5), Log()]
        can_censor = (valid == 0).mean() > 0.2 and self.count >= 100 and self.sample.sites <= 2000
        return [BoxCox(0.5), Censored()] if can_censor else [BoxCox(0.5)]

    def fitted(self, recipe: Recipe, like: Model | None) -> Contestant:
        """`like` is the model to start from. A recipe that cannot be fitted raises a ValueError."""
        options = self.options | {
            "transform": recipe.transform,
            "drift": list(recipe.drift) or None,
        }
        if recipe.transform == Log() and options["limits"] is None:
            options["limits"] = (0.0, None)  # so that krige reports the predictive mean too
        field, whole = (
            transformed(each, recipe.transform)[0] for each in (self._field, self.sample.field)
        )
        if isinstance(recipe.transform, Censored):
            return self._censored(recipe, options)
        start = self._start(recipe, like)
        if recipe.covariates:
            options["trend"] = slopes = self._slopes(recipe, field, self._fit(field, start, recipe))
            field, whole = (_without(slopes, each) for each in (field, whole))
        if recipe.sill_varies:
            options["step_variance"] = usual = float(
                variance_ratio(whole.values, [SITE], 1.0).mean()
            )
            ratio = variance_ratio(field.values, [SITE], usual)
            field = field.with_values(field.values / ratio.where(ratio > 0) ** 0.5)
        model = self._fit(field, start, recipe)
        if recipe.has_fields:
            model = self._in_windows(whole, model)
        return Contestant(recipe, self._finished(model, recipe.transform), options)

    def _fit(self, field: Field, start: Model, recipe: Recipe) -> Model:
        held = {
            each.key: start._value(each)
            for each in start._records()
            if each.role is Role.SHAPE
            or (each.role is Role.NUGGET and self._footprints and self._footprints.spacings.all())
        }
        options = DataOptions(drift=list(recipe.drift) or None)
        (variable,) = prepare([field], options, support=self._support)
        held |= {"nugget": 0.0} if "nugget" in held else {}
        return rough_fit(variable, start, held, self._known)

    def _start(self, recipe: Recipe, like: Model | None) -> SpatialModel:
        known: Sequence[Foreign] = (
            like.structures if isinstance(like, SpatialModel) and not like.sizes else ()
        )
        total: SpatialModel = Nugget(getattr(like, "nugget", 0.0) if known else 0.0)
        for number in range(recipe.structures):
            old = (
                known[min(number, len(known) - 1)] if known else Exponential(range=self._extent / 4)
            )
            reach = (
                old.range
                if len(known) == recipe.structures or not known
                else (min(old.range, self._extent) / 3, self._extent)[number]
            )
            turned = old.anisotropy
            if recipe.is_anisotropic and (turned is None or turned.ratio == 1):
                turned = Anisotropy(
                    0.8, 45.0, vertical_ratio=turned.vertical_ratio if turned else 1.0
                )
            shared = {"range": reach, "psill": old.psill, "anisotropy": turned}
            total += (
                Exponential(**shared)
                if number or recipe.smoothness == 0.5
                else Matern(smoothness=recipe.smoothness, **shared)
            )
        return total

    def _slopes(self, recipe: Recipe, field: Field, model: Model) -> Slopes:
        fit = CovariateFit(
            field=field,
            seen=self.sample.field.dataset,
            names=recipe.covariates,
            model=model,
            support=self._support,
        )
        return fit.slopes(
            by_step=recipe.slopes_vary,
            is_transformed=bool(recipe.transform),
            is_bounded=bool(self.options["limits"]),
        )

    def _censored(self, recipe: Recipe, options: Attrs) -> Contestant:
        if (
            recipe.structures > 1
            or recipe.is_anisotropic
            or recipe.has_fields
            or recipe.drift
            or recipe.covariates
        ):
            raise ValueError("Censored values get one isotropic structure, and no covariates.")
        field = self.sample.field
        empirical = estimate(
            field.dataset,
            field.name,
            transform=recipe.transform,
            pool=STEP,
            coords=options["coords"],
        )
        family = self._start(recipe, None)
        model = fit(
            empirical,
            family,
            fixed=[each.key for each in family._records() if each.role is Role.SHAPE],
        )
        return Contestant(replace(recipe, sill_varies=False), model, options)

    def _in_windows(self, field: Field, model: Model) -> Model:
        """The model with its variance rescaled in each window, by the increments at short lags."""
        points = self.sample.points[field.values.notnull().any(STEP).values]
        radius = np.median(
            scipy.spatial.KDTree(points).query(points[:: len(points) // 100 + 1], [300])[0]
        )
        dataset, radius = (
            field.dataset.assign({field.name: field.values}),
            max(radius, self._extent / 12),
        )
        empirical = estimate(
            dataset,
            field.name,
            pool=STEP,
            window=radius,
            max_lag=radius / 2,
            coords=self.options["coords"],
            sample=600,
        )
        held = [each.key for each in model._records() if each.role is not Role.PARTIAL_SILL]
        return fit(empirical, model, fixed=held)._copy(diagnostics=None)

    def _finished(self, model: Model, transform: Transform | None) -> Model:
        field = self.sample.field
        space = field.locations.space
        provenance = Provenance(
            space.kind,
            space.units,
            str(transform) if transform else None,
            value_units([field]),
            vertical_units=space.own_vertical_units,
        )
        return model._copy(provenance=provenance)


def _without(slopes: Slopes, field: Field) -> Field:
    return field.with_values(
        slopes.fit(field.values, AtObservations(field=field), [SITE]).residuals
    )
