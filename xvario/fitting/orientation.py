"""Which parts of an anisotropy the directions of a variogram can tell."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from xvario.fitting.table import FlatVariogram
from xvario.fitting.templates import Template, check_local
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.parameter import Domain, Role
from xvario.models.spacetime import Gneiting
from xvario.models.spatial import Structure
from xvario.runtime.types import Array

_ANISOTROPY_ROLES = (Role.RATIO, Role.AZIMUTH, Role.TILT, Role.VERTICAL_RATIO)
_ELLIPSOID_UNKNOWNS = 6
_ELLIPSE_UNKNOWNS = 3


def orientations(
    template: Template, table: FlatVariogram, wanted: bool | None
) -> list[tuple[Template, Collection[Role]]]:
    """List the versions of a template to fit, each with the roles that the data cannot tell.

    `wanted` is the `anisotropy` of `fit`. An isotropic template gains an anisotropy if there are
    directions or vertical lags to fit it to. Two directions cannot tell the azimuth, so each is
    then tried as the major axis.
    """
    is_map = "lag_x" in table.classes
    horizontal_azimuths, dips = _directions(table)
    has_directions = is_map or len(horizontal_azimuths) > 1 or len(np.unique(dips)) > 1
    if wanted and not has_directions and not table.has_height:
        raise ValueError(
            "Fitting anisotropy needs several directions: estimate with direction=[0, 45, 90, "
            "135], or use variogram_map."
        )
    fits_directions = has_directions and wanted is not False
    fits_height = table.has_height and (wanted is not False or table.space.needs_vertical_ratio)
    if not fits_directions and not fits_height:
        return [(template, _ANISOTROPY_ROLES)]

    can_tell = {
        Role.TILT: len(dips) >= _ELLIPSOID_UNKNOWNS and len(np.unique(dips)) >= _ELLIPSE_UNKNOWNS,
        Role.VERTICAL_RATIO: fits_height or dips.any(),
        Role.AZIMUTH: is_map or len(horizontal_azimuths) >= _ELLIPSE_UNKNOWNS,
        Role.RATIO: is_map or len(horizontal_azimuths) > 1,
    }
    held = [role for role, is_told in can_tell.items() if not is_told]
    if table.space.radius and fits_directions:
        check_local(template.model, "Anisotropy on the sphere")
    if template.model._anisotropies():
        return [(template, held)]
    if fits_height and isinstance(template.model, Gneiting):
        raise ValueError(
            "Gneiting's model has no vertical ratio. Fit 'product-sum' or 'sum-metric'."
        )

    tries_each_azimuth = Role.AZIMUTH in held and len(horizontal_azimuths) > 0
    azimuths = horizontal_azimuths if tries_each_azimuth else [0.0]
    models = [turned(template.model, Anisotropy(1.0, float(azimuth))) for azimuth in azimuths]
    models[0]._check_space(table.space)
    return [(replace(template, model=model), held) for model in models]


def _directions(table: FlatVariogram) -> tuple[Array, Array]:
    """Return the distinct azimuths of the directions that are not vertical, and every dip.

    A variogram without directions counts as one direction, towards north.
    """
    if "azimuth" not in table.classes:
        return np.zeros(1), np.zeros(1)
    empirical = table.empirical
    azimuths = empirical["azimuth"].values
    dips = empirical["dip"].values if "dip" in empirical.coords else np.zeros_like(azimuths)
    return np.unique(azimuths[np.abs(dips) < 90] % 180), dips


def turned(model: Model, anisotropy: Anisotropy) -> Model:
    """Give this anisotropy to every structure of a model, except to those in time."""
    if isinstance(model, Structure):
        return model._copy(anisotropy=anisotropy)
    parts = {
        name: part if model._domain_of(name) is Domain.TIME else turned(part, anisotropy)
        for name, part in model._parts().items()
    }
    return model._with_parts(parts)
