"""Which parts of an anisotropy the directions of a variogram can tell."""

from dataclasses import replace

import numpy as np

from xvario.fitting.table import Table
from xvario.fitting.templates import Template
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.spatial import Structure

_ALL = ("ratio", "azimuth", "dip", "roll", "vertical_ratio")
_ANGLES_IN_3D = 6  # an ellipsoid has six unknowns


def orientations(
    template: Template, table: Table, wanted: bool | None
) -> list[tuple[Template, tuple[str, ...]]]:
    """Templates to try, each with the parameters to hold."""
    data = table.empirical
    is_map = "lag_x" in table.classes
    azimuths, dips = np.zeros(1), np.zeros(1)
    if "azimuth" in table.classes:
        azimuths = data["azimuth"].values
        dips = data["dip"].values if "dip" in data.coords else np.zeros_like(azimuths)
    level = np.unique(azimuths[np.abs(dips) < 90] % 180)
    directional = is_map or len(level) > 1 or len(np.unique(dips)) > 1
    if wanted and not directional:
        raise ValueError(
            "Fitting anisotropy needs several directions: estimate with direction=[0, 45, 90, "
            "135], or use variogram_map."
        )
    if not directional or wanted is False:
        return [(template, _ALL)]
    held: tuple[str, ...] = (
        ("dip", "roll") if len(dips) < _ANGLES_IN_3D or len(np.unique(dips)) < 3 else ()
    )
    held += () if dips.any() else ("vertical_ratio",)
    held += () if is_map or len(level) > 2 else ("azimuth",)  # two directions cannot tell an angle
    held += () if is_map or len(level) > 1 else ("ratio",)
    if template.model._anisotropies():
        return [(template, held)]
    angles = level if "azimuth" in held and len(level) else [0.0]
    models = [turned(template.model, Anisotropy(1.0, float(angle))) for angle in angles]
    models[0]._check_frame(table.frame)
    return [(replace(template, model=model), held) for model in models]


def turned(model: Model, anisotropy: Anisotropy) -> Model:
    if isinstance(model, Structure):
        return model._copy(anisotropy=anisotropy)
    parts = model._parts().items()
    return model._with_parts(
        {k: part if k == "time" else turned(part, anisotropy) for k, part in parts}
    )
