"""To and from SciKit-GStat, whose effective range means something else in each family."""

from typing import TYPE_CHECKING

from xvario.interop.axes import plain_spatial
from xvario.models import families
from xvario.models.base import Model
from xvario.models.spatial import Nugget, SpatialModel
from xvario.runtime.errors import listing
from xvario.runtime.types import Attrs

if TYPE_CHECKING:
    from skgstat import Variogram

# The families that convert, each with the name of its shape parameter.
_SHAPES = {
    "spherical": None,
    "cubic": None,
    "exponential": None,
    "gaussian": None,
    "stable": "alpha",
    "matern": "smoothness",
}


def _range_in_scales(family: str, parameters: Attrs) -> float:
    """Return SciKit-GStat's effective range in units of the scale."""
    if family == "stable":
        return 3 ** (1 / parameters["alpha"])
    if family == "matern":
        return 4 * parameters["smoothness"] ** 0.5
    return {"exponential": 3, "gaussian": 2}.get(family, 1)


def to_skgstat(model: Model) -> Attrs:
    """Convert a model to arguments for ``skgstat.Variogram(coordinates, values, **arguments)``.

    SciKit-GStat's sill is the partial sill. Its effective range is the scale times 1 (spherical,
    cubic), 3 (exponential), 2 (Gaussian), 3^(1/α) (stable) or 4√ν (Matérn).

    Parameters
    ----------
    model
        One isotropic structure of those families, with any nugget. For an anisotropic one, stretch
        the coordinates by ``model.anisotropy.as_matrix(2)`` and convert the model without it.

    Returns
    -------
    dict
        The arguments of a manual fit.

    References
    ----------
    Mälicke (2022), SciKit-GStat 1.0, Geosci. Model Dev. 15, 2505-2532.

    Examples
    --------
    >>> import xvario as xv
    >>> arguments = xv.to_skgstat(xv.Gaussian(scale=10))
    >>> arguments["model"], arguments["fit_range"]
    ('gaussian', 20.0)
    """
    structures = plain_spatial(model, "SciKit-GStat").structures
    family = type(structures[0]).__name__.lower() if len(structures) == 1 else None
    if family not in _SHAPES or model._anisotropies():
        raise ValueError(
            f"SciKit-GStat takes one isotropic structure of {listing(_SHAPES)}, not {model!r}."
        )
    parameters = model.parameters
    arguments = {
        "model": family,
        "fit_method": "manual",
        "use_nugget": True,
        "fit_range": parameters["scale"] * _range_in_scales(family, parameters),
        "fit_sill": parameters["psill"],
        "fit_nugget": parameters["nugget"],
    }
    shape_name = _SHAPES[family]
    if shape_name:
        arguments["fit_shape"] = parameters[shape_name]
    return arguments


def from_skgstat(variogram: "Variogram") -> SpatialModel:
    """Convert SciKit-GStat's fitted model. Effective ranges become scales, as `to_skgstat` lists.

    Parameters
    ----------
    variogram
        A ``skgstat.Variogram`` with a spherical, cubic, exponential, Gaussian, stable or Matérn
        model, or a sum of them.

    Returns
    -------
    Model

    References
    ----------
    Mälicke (2022), SciKit-GStat 1.0, Geosci. Model Dev. 15, 2505-2532.

    Examples
    --------
    >>> import numpy as np, skgstat, xvario as xv
    >>> points = np.random.default_rng(0).random((30, 2))
    >>> manual = dict(model="gaussian", fit_method="manual", fit_range=0.5, fit_sill=1)
    >>> xv.from_skgstat(skgstat.Variogram(points, points[:, 0], **manual)).scale
    0.25
    """
    # A sum's function is just called "sum_models", so its families are only in the private name.
    name = str(getattr(variogram, "_model_name", None) or variogram.model.__name__).lower()
    family_names = name.split("+")
    if not set(family_names) <= set(_SHAPES):
        raise ValueError(f"Only {listing(_SHAPES)} and their sums convert, not {name!r}.")

    # The coefficients are range, sill and any shape of each structure, and then any nugget.
    coefficients = iter(map(float, variogram.cof))
    total: SpatialModel = Nugget(0.0)
    for family in family_names:
        effective_range = next(coefficients)
        psill = next(coefficients)
        shape_name = _SHAPES[family]
        shape = {shape_name: next(coefficients)} if shape_name else {}
        scale = effective_range / _range_in_scales(family, shape)
        total += getattr(families, family.capitalize())(scale=scale, psill=psill, **shape)
    return total + Nugget(next(coefficients, 0.0))
