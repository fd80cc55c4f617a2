"""To PyKrige."""

import functools

import numpy as np
import scipy

from xvario.geometry import sphere
from xvario.interop.axes import is_geographic, plain_spatial, principal_axes
from xvario.models.base import Model
from xvario.models.spatial import SpatialModel
from xvario.runtime.silencing import without_library_warning
from xvario.runtime.types import Array, Attrs

# PyKrige's range, in scales.
_NATIVE = {"Spherical": 1.0, "Exponential": 3.0, "Gaussian": 7 / 4}


def to_pykrige(model: Model, dim: int = 2, *, geographic: bool | None = None) -> Attrs:
    """Convert a model to arguments for PyKrige's kriging classes.

    PyKrige's range is the scale times 1 (spherical), 3 (exponential) or 7/4 (Gaussian). Other
    models, and all on the sphere, go as a custom function. In two dimensions its angle is in
    degrees anticlockwise from east, and its scaling is the major range over the minor.

    Parameters
    ----------
    model
        A spatial model with plain parameters. Its structures must share one anisotropy.
    dim
        The number of coordinates: 2 or 3.
    geographic
        Whether they are longitude and latitude. The model's lengths are then km, and PyKrige's
        degrees of arc are converted. By default true if the model was fitted on the sphere.

    Returns
    -------
    dict
        For example for ``pykrige.OrdinaryKriging(x, y, values, **arguments)``.

    References
    ----------
    Murphy, Yurchak and Müller (2021), PyKrige v1.6.0, doi:10.5281/zenodo.4661732.

    Examples
    --------
    >>> import xvario as xv
    >>> arguments = xv.to_pykrige(xv.Gaussian(scale=100))
    >>> arguments["variogram_model"], float(arguments["variogram_parameters"]["range"])
    ('gaussian', 175.0)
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
    arguments: Attrs = {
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
    with without_library_warning("Gimbal lock"):  # any of the equivalent angles will do
        angles = -scipy.spatial.transform.Rotation.from_matrix(axes).as_euler("xyz", degrees=True)
    arguments |= {
        f"anisotropy_angle_{axis}": angle for axis, angle in zip("xyz", angles, strict=True)
    }
    return arguments | {
        "anisotropy_scaling_y": ranges[0] / ranges[1],
        "anisotropy_scaling_z": ranges[0] / ranges[2],
    }


def _curve(
    model: SpatialModel, geographic: bool, stretch: float, parameters: object, lags: Array
) -> Array:
    """On the sphere PyKrige's lags are degrees of arc."""
    return model.variogram(
        sphere.chord(np.radians(lags) * sphere.RADIUS) if geographic else lags / stretch
    )
