"""Gaussian random fields that are not conditioned on data, as sums of the waves of `modes`."""

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xvario.inputs.coordinates import Names
from xvario.inputs.drift import OfCoordinates
from xvario.inputs.field import Companion, elementwise
from xvario.inputs.precision import as_precision, rounded
from xvario.inputs.target import Target, TargetLike
from xvario.kriging.setup.matching import check_model
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spatial import SpatialModel
from xvario.simulation.canvas import Canvas, Periodic
from xvario.transforms.apply import TransformLike, as_transform
from xvario.transforms.indicators import Indicator

# The default number of waves for each structure. A field's cost grows in proportion to it.
MODES = 1000


def random_field(
    model: Model,
    target: TargetLike,
    members: int | None = None,
    seed: int | None = None,
    *,
    mean: Companion | OfCoordinates = 0.0,
    trend: Companion | OfCoordinates | None = None,
    transform: TransformLike = None,
    periodic: Periodic = False,
    cell_volume: Companion | OfCoordinates | None = None,
    modes: int = MODES,
    coords: Names = None,
    dtype: DTypeLike = "float64",
) -> xr.DataArray:
    """Draw ``trend + inverse_transform(mean + Gaussian field)``; lazily, if it is chunked or large.

    Use it for synthetic data, or as the input of a Monte Carlo study. The field is a sum of random
    waves with the model's spectrum, in the units whose square the model's sill is in.

    A location's value depends on the seed, the member and the position alone, so a field can be
    extended or refined without a seam.

    Parameters
    ----------
    model
        Any model with a sill. Each step of labelled parameters gets an independent field.
    target
        As for `krige`. A space-time model needs one with times.
    members
        The size of a dimension ``member``.
    seed
        Fixes the result. Without one, a fresh seed is drawn and recorded in the attributes.
    mean, trend
        A number, a DataArray, a variable of the target, or a function of the coordinates.
    transform
        A normalizer whose inverse is applied: ``"log"`` gives a lognormal field.
    periodic
        True makes a regular grid wrap round. Or give the period: one, one for each coordinate,
        or a mapping. It should be several ranges long.
    cell_volume
        Reduce the variance to that of cells of this volume, by coarse graining (Attinger 2003).
    modes
        The number of waves for each structure.
    coords, dtype
        As for `krige`.

    Returns
    -------
    xarray.DataArray
        On the target, with the seed and the model as attributes.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> target = xv.grid({"x": (0, 100), "y": (0, 50)}, resolution=1)
    >>> dict(xv.random_field(xv.Exponential(range=20), target, members=3, seed=1).sizes)
    {'member': 3, 'y': 51, 'x': 101}
    """
    normalizer = as_transform(transform)
    precision = as_precision(dtype)
    if isinstance(normalizer, Indicator):
        raise ValueError(f"transform={transform!r} has no inverse. Use another transform.")
    if normalizer and not normalizer.is_fitted:
        raise ValueError(
            f"transform={transform!r} has no inverse while it lacks a parameter such as lmbda. "
            "Give the parameter, or fit the transform first."
        )
    variables = None
    if isinstance(model, Coregionalization):
        variables = xr.Variable("variable", np.array(model.variables, object))

    # A nugget averages out over a cell of any volume.
    drawn_model = model if cell_volume is None else check_model(model)._without_spatial_nugget()
    canvas = Canvas.read(
        drawn_model, target, members, seed, periodic, modes, coords, incompressible=False
    )
    field = canvas.draw(variables)
    if cell_volume is not None:
        volume = canvas.evaluate("cell_volume", cell_volume)
        field = field * _coarse_graining_factor(model, volume, canvas.target)
    field = field + canvas.evaluate("mean", mean)
    if normalizer:
        field = elementwise(normalizer.inverse, field)
    if trend is not None:
        field = field + canvas.evaluate("trend", trend)
    field = rounded(field, precision)
    return canvas.label(field, variables, transform=normalizer, model=model.to_json())


def incompressible_field(
    model: Model,
    target: TargetLike,
    members: int | None = None,
    seed: int | None = None,
    *,
    mean_velocity: float = 1.0,
    periodic: Periodic = False,
    modes: int = MODES,
    coords: Names = None,
) -> xr.DataArray:
    """Draw a velocity field without divergence, over a dimension ``component`` (Kraichnan 1970).

    The flow is `mean_velocity` along the first coordinate, plus the model's waves projected so
    that none compresses: each is multiplied by e₁ - k k₁ / (k · k), for its wave vector k. Use it
    to drive transport through a heterogeneous aquifer.

    Parameters
    ----------
    mean_velocity
        In the unit of the field.
    model, target, members, seed, periodic, modes, coords
        As for `random_field`. The model has no nugget, and the target 2 or 3 planar coordinates.

    Returns
    -------
    xarray.DataArray

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> target = xv.grid({"x": (0, 9), "y": (0, 4)}, resolution=1)
    >>> xv.incompressible_field(xv.Gaussian(range=5), target, seed=1).dims
    ('component', 'y', 'x')
    """
    if not isinstance(model, SpatialModel):
        raise ValueError(
            f"An incompressible field needs a spatial model, not {type(model).__name__}."
        )
    if np.any(model.nugget > 0):
        raise ValueError("An incompressible field needs a spatial model without a nugget.")
    canvas = Canvas.read(model, target, members, seed, periodic, modes, coords, incompressible=True)
    space = canvas.target.locations.space
    if space.radius or space.ndim not in (2, 3):
        raise ValueError(
            f"An incompressible field needs 2 or 3 planar coordinates, not {space.describe()}."
        )
    components = xr.Variable("component", np.array(space.names, object))
    mean_flow = xr.Variable("component", np.eye(space.ndim)[0] * mean_velocity)
    return canvas.label(canvas.draw(components) + mean_flow, components, model=model.to_json())


def _coarse_graining_factor(model: Model, volume: xr.Variable, target: Target) -> xr.Variable:
    """Compute the factor by which averaging over cells shrinks the standard deviation.

    For cells of side L in d dimensions and an integral scale I, it is (1 + (L / 2I)²)^(-d/4).
    Attinger (2003) derives that for the Gaussian model; for others it is an approximation.
    """
    if not isinstance(model, SpatialModel):
        raise ValueError(f"cell_volume needs a spatial model, not {type(model).__name__}.")
    if model.sizes:
        raise ValueError("cell_volume needs a spatial model whose parameters are plain numbers.")
    if not model.structures:
        raise ValueError("cell_volume needs a spatial model with a structure beside its nugget.")
    if volume.chunks is None and (volume < 0).any():
        raise ValueError("cell_volume must not be negative.")
    ndim = len(target.locations.space.names)
    side = volume ** (1 / ndim)
    return (1 + (side / (2 * model.integral_scale)) ** 2) ** (-ndim / 4)
