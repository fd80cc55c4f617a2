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

# The models that PyKrige has, with its range in units of their scale.
_RANGE_IN_SCALES = {"Spherical": 1.0, "Exponential": 3.0, "Gaussian": 7 / 4}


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
    if geographic is None:
        geographic = is_geographic(model)
    anisotropies = {structure.anisotropy for structure in spatial.structures} or {None}
    if len(anisotropies) > 1:
        raise ValueError("PyKrige needs all structures to share one anisotropy.")
    anisotropy = anisotropies.pop()
    if geographic and anisotropy:
        raise ValueError("PyKrige takes no anisotropy on the sphere.")

    axes, ranges = principal_axes(anisotropy, dim, "PyKrige")
    arguments = _variogram_arguments(spatial, geographic, stretch=ranges[0])
    if geographic:
        arguments["coordinates_type"] = "geographic"
    elif anisotropy is not None:
        arguments |= _anisotropy_arguments(axes, ranges)
    return arguments


def _variogram_arguments(model: SpatialModel, geographic: bool, stretch: float) -> Attrs:
    """Name a model of PyKrige's, or give it a function. `stretch` is the major axis's length."""
    family = type(model).__name__
    if geographic or family not in _RANGE_IN_SCALES:
        return {
            "variogram_model": "custom",
            "variogram_parameters": [],
            "variogram_function": functools.partial(_curve, model, geographic, stretch),
        }
    parameters = {
        "psill": model.parameters["psill"],
        "range": model.parameters["scale"] * stretch * _RANGE_IN_SCALES[family],
        "nugget": model.parameters["nugget"],
    }
    return {"variogram_model": family.lower(), "variogram_parameters": parameters}


def _anisotropy_arguments(axes: Array, ranges: Array) -> Attrs:
    """Spell principal axes, and the ranges along them, as PyKrige's angles and scalings."""
    if len(axes) == 2:
        angle = np.degrees(np.arctan2(axes[0, 1], axes[0, 0]))
        return {"anisotropy_scaling": ranges[0] / ranges[1], "anisotropy_angle": angle}
    with without_library_warning("Gimbal lock"):  # any of the equivalent angles will do
        angles = -scipy.spatial.transform.Rotation.from_matrix(axes).as_euler("xyz", degrees=True)
    return {
        "anisotropy_angle_x": angles[0],
        "anisotropy_angle_y": angles[1],
        "anisotropy_angle_z": angles[2],
        "anisotropy_scaling_y": ranges[0] / ranges[1],
        "anisotropy_scaling_z": ranges[0] / ranges[2],
    }


def _curve(
    model: SpatialModel, geographic: bool, stretch: float, parameters: object, lags: Array
) -> Array:
    """Evaluate the variogram at PyKrige's lags, which on the sphere are degrees of arc.

    PyKrige passes its `parameters` too, of which there are none.
    """
    if geographic:
        return model.variogram(sphere.chord(np.radians(lags) * sphere.RADIUS))
    return model.variogram(lags / stretch)
