"""A model's labelled parameters, as fields in space and as values for each step."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xvario.geometry.space import Space
from xvario.inputs.coordinates import role
from xvario.inputs.field import align
from xvario.models.base import Model
from xvario.models.fields import ParameterField
from xvario.models.parameter import Domain, Parameter, Role
from xvario.models.spatial import SpatialModel, Structure
from xvario.runtime.errors import listing

_MAY_BE_FIELDS = (Role.SCALE, Role.PARTIAL_SILL, Role.NUGGET, Role.RATIO, Role.AZIMUTH)


@dataclass(frozen=True, eq=False, kw_only=True)
class StepParameters:
    """`values` and `fields` are under the keys of `Model.parameters`.

    For a field that changes from step to step, `values` holds which of its steps applies. `labels`
    are those of the steps' dimensions.
    """

    values: Mapping[str, xr.Variable]
    fields: Mapping[str, ParameterField]
    labels: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(
        cls, model: Model, dataset: xr.Dataset, space: Space, across: Collection[Hashable]
    ) -> Self:
        """Beside its fields, one model serves all indices of the dimensions `across`."""
        by_step, fields = {}, {}
        for parameter in model._records():
            value = model._value(parameter)
            if not isinstance(value, xr.DataArray):
                continue
            if axes := spatial_axes(value, space, set(dataset.dims) - set(across)):
                _check_field(model, parameter)
                fields[parameter.key], value = _as_field(value, axes, space, parameter)
            if clash := set(value.dims).intersection(across):
                raise ValueError(
                    f"The model's parameters cannot vary along {listing(clash)}, which is kriged "
                    f"across. A field runs along the coordinates {listing(space.names)}, with "
                    "labels."
                )
            if value.ndim:
                by_step[parameter.key] = align(value, dataset, "The model", across)
        if by_step:
            xr.align(*by_step.values(), join="exact")
        return cls(
            values={key: each.variable for key, each in by_step.items()},
            fields=fields,
            labels={dim: each[dim].variable for each in by_step.values() for dim in each.indexes},
        )

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: size for each in self.values.values() for dim, size in each.sizes.items()}

    def blank(self, model: Model) -> Model:
        """The model for a graph, whose tasks put in their own steps with `Model._at_step`."""
        return model._with({**dict.fromkeys(self.values, np.nan), **self.fields})._copy(
            diagnostics=None
        )


def spatial_axes(
    value: xr.DataArray, space: Space, kept: Collection[Hashable] = ()
) -> dict[Hashable, int]:
    """Which coordinate each of a parameter's dimensions is, of those that are any."""
    own, axes = [role(name, xr.Variable((), 0)) for name in space.names], {}
    own[:2] = ["lon", "lat"] if space.radius and own[0] not in ("rlon", "x") else own[:2]
    for dim in (dim for dim in value.indexes if dim not in kept):
        kind = role(dim, value[dim].variable)
        if dim in space.names or (kind and kind in own):
            axes[dim] = space.names.index(str(dim)) if dim in space.names else own.index(kind)
        elif kind and kind != "z":
            raise ValueError(
                f"The model's parameters run along {dim!r}, but the coordinates are "
                f"{space.describe()}. Give the field those coordinates."
            )
    return axes


def _check_field(model: Model, parameter: Parameter) -> None:
    owner, is_nugget = model._part(parameter.path), parameter.role is Role.NUGGET
    is_spatial = isinstance(owner, SpatialModel) and parameter.domain is Domain.SPACE
    if parameter.role not in _MAY_BE_FIELDS or not is_spatial or (is_nugget and owner is not model):
        raise ValueError(
            f"{parameter.key} cannot change from place to place. A spatial structure's range, "
            "scale, psill, ratio and azimuth can, and the nugget of a spatial model."
        )
    model._require_sill("A parameter field")
    if is_nugget or not isinstance(owner, Structure):
        return
    owner._check_local("A parameter field")
    turned = owner.anisotropy
    is_tilted = (
        turned
        and parameter.role in (Role.RATIO, Role.AZIMUTH)
        and np.any(turned.dip**2 + turned.roll**2)
    )
    if turned and (
        is_tilted
        or turned.zonal
        or (turned.matrix and np.linalg.matrix_rank(turned.matrix) < len(turned.matrix[0]))
    ):
        raise ValueError(f"A field of {parameter.key} cannot be combined with {turned!r}.")


def _as_field(
    value: xr.DataArray, axes: Mapping[Hashable, int], space: Space, parameter: Parameter
) -> tuple[ParameterField, xr.DataArray]:
    """The field, and the number of each of its steps: NaN for one that has no model."""
    is_missing = value.isnull().all(list(axes))
    if (value.isnull().any(list(axes)) & ~is_missing).any() or (not is_missing.ndim and is_missing):
        raise ValueError(f"The field of {parameter.key} has gaps. Fill them, as with fillna.")
    table = value.transpose(*is_missing.dims, *axes).values
    field = ParameterField.of(
        space,
        {index: value[dim].values for dim, index in axes.items()},
        table.reshape(is_missing.size, *table.shape[is_missing.ndim :]),
        parameter.role is Role.AZIMUTH,
    )
    numbers = np.arange(is_missing.size).reshape(is_missing.shape)
    return field, is_missing.copy(data=np.where(is_missing, np.nan, numbers))
