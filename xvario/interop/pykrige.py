"""To PyKrige."""

import functools
import warnings
from typing import Any

import numpy as np
import scipy

from xvario.geometry import sphere
from xvario.interop.axes import is_geographic, plain_spatial, principal_axes
from xvario.models.base import Model
from xvario.models.spatial import SpatialModel
from xvario.runtime.types import Array

# PyKrige's range, in scales.
_NATIVE = {"Spherical": 1.0, "Exponential": 3.0, "Gaussian": 7 / 4}


def to_pykrige(model: Model, dim: int = 2, *, geographic: bool | None = None) -> dict[str, Any]:
    """Arguments that give PyKrige's kriging classes this model, in `dim` dimensions.

    `geographic` is true by default if the model was fitted on the sphere.
    """
    spatial = plain_spatial(model, "PyKrige")
    geographic = is_geographic(model) if geographic is None else geographic
    anisotropies = {each.anisotropy for each in spatial.structures} or {None}
    if len(anisotropies) > 1 or (geographic and any(anisotropies)):
        raise ValueError(
            "PyKrige needs all structures to share one anisotropy, and none on the sphere."
        )
    anisotropy = anisotropies.pop()
    axes, ranges = principal_axes(anisotropy, dim, "PyKrige")
    arguments: dict[str, Any] = {
        "variogram_model": "custom",
        "variogram_parameters": [],
        "variogram_function": functools.partial(_curve, spatial, geographic, ranges[0]),
    }
    if (factor := _NATIVE.get(type(model).__name__)) and not geographic:
        numbers = model.parameters
        shape = {
            "psill": numbers["psill"],
            "range": numbers["scale"] * ranges[0] * factor,
            "nugget": numbers["nugget"],
        }
        arguments = {"variogram_model": type(model).__name__.lower(), "variogram_parameters": shape}
    if geographic:
        return arguments | {"coordinates_type": "geographic"}
    if anisotropy is None:
        return arguments
    if dim == 2:
        angle = np.degrees(np.arctan2(axes[0, 1], axes[0, 0]))
        return arguments | {"anisotropy_scaling": ranges[0] / ranges[1], "anisotropy_angle": angle}
    with warnings.catch_warnings():  # any of the equivalent angles will do
        warnings.filterwarnings("ignore", "Gimbal lock")
        angles = -scipy.spatial.transform.Rotation.from_matrix(axes).as_euler("xyz", degrees=True)
    arguments |= {
        f"anisotropy_angle_{axis}": angle for axis, angle in zip("xyz", angles, strict=True)
    }
    return arguments | {
        "anisotropy_scaling_y": ranges[0] / ranges[1],
        "anisotropy_scaling_z": ranges[0] / ranges[2],
    }


def _curve(
    model: SpatialModel, geographic: bool, stretch: float, parameters: Any, lags: Array
) -> Array:
    """On the sphere PyKrige's lags are degrees of arc."""
    return model.variogram(
        sphere.chord(np.radians(lags) * sphere.RADIUS) if geographic else lags / stretch
    )
