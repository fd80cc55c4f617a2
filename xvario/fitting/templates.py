"""From a model's name to a model whose parameters are still to be found."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from xvario.geometry.space import Space
from xvario.models import spacetime
from xvario.models.base import Model
from xvario.models.families import Exponential, Matern, Spherical
from xvario.models.family import CovarianceModel
from xvario.models.parameter import Domain, Quantity, Role
from xvario.models.spatial import Nugget, Power, SpatialModel, Structure
from xvario.models.value import Value
from xvario.runtime.errors import as_list, listing, plain

Candidate: TypeAlias = str | Model | type[Model]
ModelLike: TypeAlias = Candidate | Sequence[Candidate] | None

MONOTONE = ("monotone", "harmonize", "isotonic")

_DEFAULTS_WITH_TIME = ("product-sum", "sum-metric")

_SPACE_TIME: dict[str, type[spacetime.SpaceTimeModel]] = {
    "sum": spacetime.SpaceTimeSum,
    "separable": spacetime.Separable,
    "product": spacetime.Separable,
    "product-sum": spacetime.ProductSum,
    "metric": spacetime.Metric,
    "sum-metric": spacetime.SumMetric,
    "gneiting": spacetime.Gneiting,
}


@dataclass(frozen=True)
class Template:
    """A model to fit.

    If `is_start`, its values are the user's, to start from; otherwise they are placeholders.
    Parameters of the `held` roles keep their values.
    """

    model: Model
    is_start: bool = False
    held: tuple[Role, ...] = ()


def families() -> dict[str, type[CovarianceModel]]:
    """Collect every family that has a correlation function, by its name in lower case."""
    return {
        name.lower(): family
        for name, family in Value.registry.items()
        if issubclass(family, CovarianceModel) and hasattr(family, "rho")
    }


def templates(
    choice: ModelLike, space: Space, time_unit: str | None, has_time: bool, is_local: bool = False
) -> list[Template]:
    """Turn the argument `model` of a fit into the templates to try, and check each.

    If `is_local`, the ellipse will change from place to place. Families that the user did not name
    are then chosen among those that allow it.
    """
    if choice is None and not has_time:
        return _default_templates(space, is_local)
    candidates: list[Candidate] = as_list(_DEFAULTS_WITH_TIME if choice is None else choice)
    if not candidates:
        raise ValueError("model is an empty list. Name at least one.")
    result = []
    for candidate in candidates:
        if isinstance(candidate, Model):
            result.append(Template(candidate, is_start=True))
        elif has_time:
            result += map(Template, _space_time_models(candidate, space, time_unit, is_local))
        else:
            result.append(Template(_spatial_model(candidate, space)))
    for template in result:
        _check_template(template.model, space, has_time)
    return result


def _default_templates(space: Space, is_local: bool) -> list[Template]:
    """List the valid ones of three models, from rough to smooth.

    The Gaussian is left out, because it often fits best and kriges worst.
    """
    models = [Spherical(scale=1), Exponential(scale=1), Matern(scale=1, smoothness=1.5)]
    valid = [model for model in models if _is_valid(model, space, is_local)]
    return [Template(model, held=(Role.SHAPE,)) for model in valid]


def _check_template(model: Model, space: Space, has_time: bool) -> None:
    """Refuse a model that cannot be fitted to a variogram of this kind."""
    if isinstance(model, spacetime.SpaceTimeModel) != has_time:
        raise ValueError(
            f"{model!r} does not suit a variogram {'with' if has_time else 'without'} "
            "time lags. Use marginals() to fit space and time one by one."
        )
    if model.sizes:
        raise ValueError("A model to start from must have plain numbers as parameters.")
    model._check_space(space)


def check_local(model: Model, purpose: str) -> None:
    """Refuse structures in space whose ellipses cannot change from place to place."""
    for parameter in model._records():
        owner = model._part(parameter.path)
        if isinstance(owner, Structure) and parameter.domain is not Domain.TIME:
            owner._check_local(purpose)


def _is_valid(model: Model, space: Space, is_local: bool) -> bool:
    """Tell whether a model is positive definite here, and if `is_local` with a changing ellipse."""
    try:
        if is_local:
            check_local(model, "This")
        model._check_space(space)
    except ValueError:
        return False
    return True


def _class_of(choice: str | type[Model], by_name: Mapping[str, type[Model]]) -> type[Model] | None:
    """Look up the class that a choice is or names, ignoring case and separators."""
    if isinstance(choice, type):
        return choice
    by_plain_name = {plain(name): cls for name, cls in by_name.items()}
    return by_plain_name.get(plain(str(choice)))


def _spatial_model(choice: str | type[Model], space: Space) -> SpatialModel:
    """Build a model with placeholder values from a class, a name, or names joined by ``+``."""
    by_name: dict[str, type[Model]] = {**families(), "power": Power, "nugget": Nugget}
    terms = [choice] if isinstance(choice, type) else str(choice).replace("é", "e").split("+")
    total: SpatialModel = Nugget(0.0)
    for term in terms:
        family = _class_of(term, by_name)
        if family is None or not issubclass(family, SpatialModel):
            name = getattr(term, "__name__", term)
            raise ValueError(
                f"model={name!r} is unknown. Choose from {listing([*by_name, MONOTONE[0]])}, or "
                f"join several with '+'. A variogram with time lags takes {listing(_SPACE_TIME)}."
            )
        if issubclass(family, CovarianceModel):
            total += family(scale=1.0, **_valid_shapes(family, space.ndim))
        else:
            total += family()
    return total


def _valid_shapes(family: type[CovarianceModel], ndim: int) -> dict[str, Quantity]:
    """Choose the shapes that depend on the dimension.

    One that is searched keeps its default if that is valid. Any other takes its least valid value.
    """
    shapes = {}
    for name, least in family._least_shape(ndim).items():
        declared = family.shapes[name]
        shapes[name] = max(least, declared.default) if declared.search else least
    return shapes


def _space_time_models(
    choice: str | type[Model], space: Space, time_unit: str | None, is_local: bool
) -> list[Model]:
    """Build a space-time model with every valid choice of spherical and exponential parts."""
    cls = _class_of(choice, _SPACE_TIME)
    if cls not in _SPACE_TIME.values():
        raise ValueError(
            f"model={choice!r} is not a space-time model. Choose from {listing(_SPACE_TIME)}, or "
            "fit space and time one by one with marginals()."
        )
    if cls is spacetime.Gneiting:
        return [spacetime.Gneiting(scale=1, time_scale=1, interaction=0, time_unit=time_unit)]
    assert cls is not None and issubclass(cls, spacetime.SpaceTimeModel)
    build: Callable[..., Model] = cls
    placeholders = {parameter.name: 1.0 for parameter in cls._numbers}
    part_choices = [Exponential(scale=1), Spherical(scale=1)]
    models = [
        build(*parts, **placeholders, time_unit=time_unit)
        for parts in itertools.product(part_choices, repeat=len(cls._part_names))
    ]
    return [model for model in models if _is_valid(model, space, is_local)]
