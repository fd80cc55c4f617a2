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

_ALL = (Role.RATIO, Role.AZIMUTH, Role.TILT, Role.VERTICAL_RATIO)
_ANGLES_IN_3D = 6  # an ellipsoid has six unknowns


def orientations(
    template: Template, table: FlatVariogram, wanted: bool | None
) -> list[tuple[Template, Collection[Role]]]:
    """Templates to try, each with the parameters to hold."""
    data = table.empirical
    is_map = "lag_x" in table.classes
    azimuths, dips = np.zeros(1), np.zeros(1)
    if "azimuth" in table.classes:
        azimuths = data["azimuth"].values
        dips = data["dip"].values if "dip" in data.coords else np.zeros_like(azimuths)
    level = np.unique(azimuths[np.abs(dips) < 90] % 180)
    directional = is_map or len(level) > 1 or len(np.unique(dips)) > 1
    if wanted and not (directional or table.has_height):
        raise ValueError(
            "Fitting anisotropy needs several directions: estimate with direction=[0, 45, 90, "
            "135], or use variogram_map."
        )
    directional = directional and wanted is not False
    has_height = table.has_height and (wanted is not False or table.space.needs_vertical_ratio)
    if not (directional or has_height):
        return [(template, _ALL)]
    can_tell = {
        Role.TILT: len(dips) >= _ANGLES_IN_3D and len(np.unique(dips)) >= 3,
        Role.VERTICAL_RATIO: has_height or dips.any(),
        Role.AZIMUTH: is_map or len(level) > 2,
        Role.RATIO: is_map or len(level) > 1,
    }
    held = [role for role, told in can_tell.items() if not told]
    if table.space.radius and directional:
        check_local(template.model, "Anisotropy on the sphere")
    if template.model._anisotropies():
        return [(template, held)]
    angles = level if Role.AZIMUTH in held and len(level) else [0.0]
    models = [turned(template.model, Anisotropy(1.0, float(angle))) for angle in angles]
    if has_height and isinstance(template.model, Gneiting):
        raise ValueError(
            "Gneiting's model has no vertical ratio. Fit 'product-sum' or 'sum-metric'."
        )
    models[0]._check_space(table.space)
    return [(replace(template, model=model), held) for model in models]


def turned(model: Model, anisotropy: Anisotropy) -> Model:
    if isinstance(model, Structure):
        return model._copy(anisotropy=anisotropy)
    parts = model._parts().items()
    return model._with_parts(
        {
            k: part if model._domain_of(k) is Domain.TIME else turned(part, anisotropy)
            for k, part in parts
        }
    )
