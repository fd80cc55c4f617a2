"""From a model's name to a model whose parameters are still to be found."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from xvario.geometry.space import Space
from xvario.models import spacetime
from xvario.models.base import Model
from xvario.models.families import Exponential, Matern, Spherical
from xvario.models.family import CovarianceModel
from xvario.models.parameter import Domain, Role
from xvario.models.spatial import Nugget, Power, SpatialModel, Structure
from xvario.models.value import Value
from xvario.runtime.errors import as_list, listing, plain
from xvario.runtime.types import Foreign

Candidate: TypeAlias = str | Model | type[Model]
ModelLike: TypeAlias = Candidate | Sequence[Candidate] | None

MONOTONE = ("monotone", "harmonize", "isotonic")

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
    """`is_start` tells whether the model's values are the user's, or mere placeholders."""

    model: Model
    is_start: bool = False
    held: tuple[Role, ...] = ()


def families() -> dict[str, type[CovarianceModel]]:
    return {
        name.lower(): family
        for name, family in Value.registry.items()
        if issubclass(family, CovarianceModel) and hasattr(family, "rho")
    }


def templates(
    choice: ModelLike, space: Space, time_unit: str | None, has_time: bool, is_local: bool = False
) -> list[Template]:
    """If `is_local`, families that the user did not name must allow for `check_local`."""
    if choice is None and not has_time:
        # From rough to smooth. The Gaussian is left out: it often fits best and kriges worst.
        defaults = [Spherical(scale=1), Exponential(scale=1), Matern(scale=1, smoothness=1.5)]
        held = [Template(each, held=(Role.SHAPE,)) for each in defaults]
        return [each for each in held if _is_valid(each.model, space, is_local)]
    choices: list[Candidate] = as_list(["product-sum", "sum-metric"] if choice is None else choice)
    if not choices:
        raise ValueError("model is an empty list. Name at least one.")
    found = []
    for each in choices:
        if isinstance(each, Model):
            found.append(Template(each, is_start=True))
        elif has_time:
            found += map(Template, _space_time(each, space, time_unit, is_local))
        else:
            found.append(Template(_spatial(each, space)))
    for template in found:
        if isinstance(template.model, spacetime.SpaceTimeModel) != has_time:
            raise ValueError(
                f"{template.model!r} does not suit a variogram {'with' if has_time else 'without'} "
                "time lags. Use marginals() to fit space and time one by one."
            )
        if template.model.sizes:
            raise ValueError("A model to start from must have plain numbers as parameters.")
        template.model._check_space(space)
    return found


def check_local(model: Model, purpose: str) -> None:
    """Refuse structures in space whose ellipses cannot change from place to place."""
    for parameter in model._records():
        owner = model._part(parameter.path)
        if isinstance(owner, Structure) and parameter.domain is not Domain.TIME:
            owner._check_local(purpose)


def _is_valid(model: Model, space: Space, is_local: bool) -> bool:
    try:
        if is_local:
            check_local(model, "This")
        model._check_space(space)
    except ValueError:
        return False
    return True


def _kind(choice: str | type[Model], known: Mapping[str, type[Model]]) -> Foreign:
    """The class that a choice is or names, or None."""
    return (
        choice
        if isinstance(choice, type)
        else {plain(k): v for k, v in known.items()}.get(plain(str(choice)))
    )


def _spatial(choice: str | type[Model], space: Space) -> SpatialModel:
    known: dict[str, type[Model]] = {**families(), "power": Power, "nugget": Nugget}
    total: SpatialModel = Nugget(0.0)
    for term in [choice] if isinstance(choice, type) else str(choice).replace("é", "e").split("+"):
        family, name = _kind(term, known), getattr(term, "__name__", term)
        if family is None or not issubclass(family, SpatialModel):
            raise ValueError(
                f"model={name!r} is unknown. Choose from {listing([*known, MONOTONE[0]])}, or join "
                f"several with '+'. A variogram with time lags takes {listing(_SPACE_TIME)}."
            )
        if issubclass(family, CovarianceModel):
            least = family._least_shape(space.ndim)
            shape = {
                key: max(value, family.shapes[key].default) if family.shapes[key].search else value
                for key, value in least.items()
            }
            total += family(scale=1.0, **shape)
        else:
            total += family()
    return total


def _space_time(
    choice: str | type[Model], space: Space, time_unit: str | None, is_local: bool
) -> list[Model]:
    """Every valid way to fill the parts with spherical and exponential models."""
    kind = _kind(choice, _SPACE_TIME)
    if kind not in _SPACE_TIME.values():
        raise ValueError(
            f"model={choice!r} is not a space-time model. Choose from {listing(_SPACE_TIME)}, or "
            "fit space and time one by one with marginals()."
        )
    if kind is spacetime.Gneiting:
        return [kind(scale=1, time_scale=1, interaction=0, time_unit=time_unit)]
    numbers = {each.name: 1.0 for each in kind._numbers}
    fillings = itertools.product(
        [Exponential(scale=1), Spherical(scale=1)], repeat=len(kind._part_names)
    )
    models = [kind(*parts, **numbers, time_unit=time_unit) for parts in fillings]
    return [model for model in models if _is_valid(model, space, is_local)]
