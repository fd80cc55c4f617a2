"""A model's labelled parameters, as fields in space and as values for each step."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xvario.geometry.space import Space
from xvario.inputs.coordinates import role
from xvario.inputs.field import align
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model, role_of_name
from xvario.models.fields import ParameterField
from xvario.models.parameter import Domain, Parameter, Role
from xvario.models.spatial import SpatialModel, Structure
from xvario.runtime.errors import listing

_MAY_BE_FIELDS = (Role.SCALE, Role.PARTIAL_SILL, Role.NUGGET, Role.RATIO, Role.AZIMUTH)


@dataclass(frozen=True, eq=False, kw_only=True)
class StepParameters:
    """The parameters that vary, split into those by step and those that are fields in space.

    `values` and `fields` are under the keys of `Model.parameters`. For a field that changes from
    step to step, `values` holds which of its steps applies. `labels` are the steps' coordinates.
    """

    values: Mapping[str, xr.Variable]
    fields: Mapping[str, ParameterField]
    labels: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(
        cls, model: Model, dataset: xr.Dataset, space: Space, across: Collection[Hashable]
    ) -> Self:
        """Split a model's labelled parameters, and align those by step with the data.

        `across` are the dimensions that one kriging system spans, such as the stations. Along
        them a parameter can vary only as a field.
        """
        kept_dims = set(dataset.dims) - set(across)
        by_step = {}
        fields = {}
        for parameter in model._records():
            value = model._value(parameter)
            if not isinstance(value, xr.DataArray):
                continue
            axes = spatial_axes(value, space, kept_dims)
            if axes:
                _check_field(model, parameter)
                field, value = _as_field(value, axes, space, parameter)
                fields[parameter.key] = field
            clashing = set(value.dims).intersection(across)
            if clashing:
                raise ValueError(
                    f"The model's parameters cannot vary along {listing(clashing)}, which is "
                    f"kriged across. A field runs along the coordinates {listing(space.names)}, "
                    "with labels."
                )
            if value.ndim:
                by_step[parameter.key] = align(value, dataset, "The model", across)
        if by_step:
            xr.align(*by_step.values(), join="exact")  # raises if their labels differ
        return cls(
            values={key: value.variable for key, value in by_step.items()},
            fields=fields,
            labels={
                dim: value[dim].variable for value in by_step.values() for dim in value.indexes
            },
        )

    @property
    def sizes(self) -> dict[Hashable, int]:
        """Give the dimensions of the steps."""
        return {dim: size for value in self.values.values() for dim, size in value.sizes.items()}

    def blank(self, model: Model) -> Model:
        """Make the small model that goes into a graph, with NaN for the parameters by step.

        Each task puts in the values of its own steps with `Model._at_step`.
        """
        placeholders = dict.fromkeys(self.values, np.nan)
        return model._with({**placeholders, **self.fields})._copy(diagnostics=None)


def spatial_axes(
    value: xr.DataArray, space: Space, kept: Collection[Hashable] = ()
) -> dict[Hashable, int]:
    """Map each spatial dimension of a parameter to the number of its coordinate in `space`.

    They match by name, or else by meaning, as ``longitude`` matches ``lon``. The dimensions
    `kept` are steps, whatever their names.
    """
    space_roles = [role_of_name(name) for name in space.names]
    if space.radius and space_roles[0] not in ("rlon", "x"):
        space_roles[:2] = ["lon", "lat"]
    axes = {}
    for dim in value.indexes:
        if dim in kept:
            continue
        dim_role = role(dim, value[dim].variable)
        if dim in space.names:
            axes[dim] = space.names.index(str(dim))
        elif dim_role and dim_role in space_roles:
            axes[dim] = space_roles.index(dim_role)
        elif dim_role and dim_role != "z":
            raise ValueError(
                f"The model's parameters run along {dim!r}, but the coordinates are "
                f"{space.describe()}. Give the field those coordinates."
            )
    return axes


def _check_field(model: Model, parameter: Parameter) -> None:
    """Refuse a field of a parameter, where the model would not stay positive definite with it."""
    if not _may_be_field(model, parameter):
        raise ValueError(
            f"{parameter.key} cannot change from place to place. A spatial structure's range, "
            "scale, psill, ratio and azimuth can, and the nugget of a spatial model."
        )
    model._require_sill("A parameter field")
    owner = model._part(parameter.path)
    if parameter.role is Role.NUGGET or not isinstance(owner, Structure):
        return
    owner._check_local("A parameter field")
    if owner.anisotropy and not _allows_field(owner.anisotropy, parameter.role):
        raise ValueError(
            f"A field of {parameter.key} cannot be combined with {owner.anisotropy!r}."
        )


def _may_be_field(model: Model, parameter: Parameter) -> bool:
    """Tell whether a parameter is of a kind that can change from place to place."""
    owner = model._part(parameter.path)
    if not isinstance(owner, SpatialModel) or parameter.domain is not Domain.SPACE:
        return False
    if parameter.role is Role.NUGGET:
        return owner is model
    return parameter.role in _MAY_BE_FIELDS


def _allows_field(anisotropy: Anisotropy, field_role: Role) -> bool:
    """Tell whether a structure with this anisotropy can have a field of the given role.

    Its ellipsoid must be finite in every direction, and can turn only in the horizontal.
    """
    if anisotropy.zonal:
        return False
    if anisotropy.matrix:
        return bool(np.linalg.matrix_rank(anisotropy.matrix) == len(anisotropy.matrix[0]))
    if field_role in (Role.RATIO, Role.AZIMUTH):
        is_tilted = np.any(anisotropy.dip**2 + anisotropy.roll**2)
        return not is_tilted
    return True


def _as_field(
    value: xr.DataArray, axes: Mapping[Hashable, int], space: Space, parameter: Parameter
) -> tuple[ParameterField, xr.DataArray]:
    """Convert a labelled parameter to a field, and number its steps.

    A step whose whole grid is NaN has no model, and gets NaN for its number.
    """
    is_missing = value.isnull().all(list(axes))
    is_partly_missing = value.isnull().any(list(axes)) & ~is_missing
    lacks_only_step = is_missing.ndim == 0 and bool(is_missing)
    if is_partly_missing.any() or lacks_only_step:
        raise ValueError(f"The field of {parameter.key} has gaps. Fill them, as with fillna.")
    grids = value.transpose(*is_missing.dims, *axes).values
    field = ParameterField.of(
        space,
        nodes={axis: value[dim].values for dim, axis in axes.items()},
        values=grids.reshape(is_missing.size, *grids.shape[is_missing.ndim :]),
        is_azimuth=parameter.role is Role.AZIMUTH,
    )
    step_numbers = np.arange(is_missing.size).reshape(is_missing.shape)
    return field, is_missing.copy(data=np.where(is_missing, np.nan, step_numbers))
