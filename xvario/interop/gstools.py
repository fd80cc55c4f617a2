"""To and from GSTools."""

import functools
import operator
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import scipy

from xvario.geometry import sphere
from xvario.geometry.space import Sphere
from xvario.interop.axes import is_geographic, plain_spatial, principal_axes
from xvario.models import families
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.family import CovarianceModel
from xvario.models.records import Provenance
from xvario.models.spatial import Nugget, SpatialModel
from xvario.runtime.errors import require
from xvario.runtime.silencing import without_library_warning
from xvario.runtime.types import Array, Attrs

if TYPE_CHECKING:
    from gstools import CovModel

_LARGEST_MATERN = 20  # beyond this smoothness GSTools uses a Gaussian model instead


def to_gstools(model: Model, dim: int = 2, *, latlon: bool | None = None) -> "CovModel":
    """Convert a model to the GSTools model with the same covariance.

    ``var`` is the partial sill and ``len_scale`` the scale along the major axis, with
    ``rescale=1``; a Matérn's is scale · √ν. Pass ``exact=True`` to GSTools' kriging to treat the
    nugget as xvario does.

    Parameters
    ----------
    model
        A spatial model with a sill and plain parameters. Its structures must share one anisotropy.
    dim
        The number of coordinates, unless `latlon`.
    latlon
        Make a model for latitude and longitude, with lengths in km. By default true if the model
        was fitted on the sphere.

    Returns
    -------
    gstools.CovModel

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> converted = xv.to_gstools(xv.Exponential(range=300, psill=2))
    >>> float(converted.var), float(converted.len_scale)
    (2.0, 100.0)
    """
    gstools = require("gstools", "peers")
    spatial = plain_spatial(model, "GSTools")
    spatial._require_sill("GSTools")
    if latlon is None:
        latlon = is_geographic(model)
    if latlon and model._anisotropies():
        raise ValueError("An anisotropic model is not valid on the sphere.")
    if len({structure.anisotropy for structure in spatial.structures}) > 1:
        raise ValueError("GSTools needs all structures of a sum to share one anisotropy.")

    space: Attrs = {"latlon": True, "geo_scale": sphere.RADIUS} if latlon else {"dim": dim}
    if not spatial.structures:
        return gstools.Nugget(nugget=spatial.nugget, **space)
    ndim = 3 if latlon else dim
    parts = [
        _structure_to(gstools, structure, space, ndim)  # type: ignore[arg-type]
        for structure in spatial.structures
    ]
    total = functools.reduce(operator.add, parts)
    total.nugget = spatial.nugget
    return total


def _structure_to(
    gstools: ModuleType, structure: CovarianceModel, space: Attrs, ndim: int
) -> "CovModel":
    """Convert one structure. `space` holds GSTools' arguments for the plane or the sphere."""
    axes, ranges = principal_axes(structure.anisotropy, ndim, "GSTools")
    family, arguments = _family_in(gstools, structure, structure.scale * ranges[0])
    if structure.anisotropy:
        arguments |= {"anis": list(ranges[1:] / ranges[0]), "angles": _angles(axes)}
    return family(var=structure.psill, rescale=1.0, **arguments, **space)


def _family_in(
    gstools: ModuleType, structure: CovarianceModel, scale: float
) -> tuple[type["CovModel"], Attrs]:
    """Find GSTools' class for a structure, and its arguments for the shape and for this `scale`."""
    name = type(structure).__name__
    shape = dict(structure._shape)
    is_built_in = getattr(families, name, None) is type(structure)
    if not is_built_in or shape.get("smoothness", 0) > _LARGEST_MATERN:

        def correlation(_: "CovModel", lags: Array) -> Array:
            return structure._rho(np.abs(np.asarray(lags, float)))

        return type(name, (gstools.CovModel,), {"cor": correlation}), {"len_scale": scale}
    if name == "Matern":
        smoothness = shape["smoothness"]
        return gstools.Matern, {"len_scale": scale * np.sqrt(smoothness), "nu": smoothness}
    if name == "HyperSpherical":
        return gstools.SuperSpherical, {"len_scale": scale, "nu": (shape["dim"] - 1) / 2}
    if name == "TPLGaussian" and shape["hurst"] >= 1 and not shape["cutoff"]:
        return gstools.Integral, {"len_scale": scale, "nu": 2 * shape["hurst"]}
    if "cutoff" in shape:  # GSTools counts the length of a truncated power law from the cutoff
        shape["len_low"] = scale * shape.pop("cutoff")
        scale -= shape["len_low"]
    return getattr(gstools, name), {"len_scale": scale, **shape}


def _angles(axes: Array) -> list[float]:
    """Return the angles, in radians, by which GSTools turns the coordinates into these axes."""
    if len(axes) == 2:
        return [np.arctan2(axes[0, 1], axes[0, 0])]
    with without_library_warning("Gimbal lock"):  # any of the equivalent angles will do
        return list(scipy.spatial.transform.Rotation.from_matrix(axes.T).as_euler("zyx"))


def from_gstools(model: "CovModel") -> SpatialModel:
    """Convert a GSTools model to the model with the same covariance.

    The partial sill is ``var`` and the scale (``len_scale`` + any ``len_low``) / ``rescale``; a
    Matérn's is divided by √ν as well. Lengths on the sphere become km.

    Parameters
    ----------
    model
        One of GSTools' own spatial models, or a sum of them.

    Returns
    -------
    Model

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import gstools, xvario as xv
    >>> xv.from_gstools(gstools.Exponential(dim=2, var=2, len_scale=100)).range
    300.0
    """
    gstools = require("gstools", "peers")
    if not isinstance(model, gstools.CovModel) or model.temporal:
        raise ValueError(f"{model!r} is not a spatial GSTools model.")
    parts = model.models if isinstance(model, gstools.SumModel) else [model]
    total: SpatialModel = Nugget(float(model.nugget))
    for part in parts:
        total += _structure_from(gstools, part)
    provenance = Provenance(Sphere.kind, Sphere.units) if model.latlon else None
    return total._copy(provenance=provenance)


def _structure_from(gstools: ModuleType, model: "CovModel") -> SpatialModel:
    """Convert one of GSTools' models, without its nugget."""
    name = type(model).__name__
    if getattr(gstools, name, None) is not type(model):
        raise ValueError(
            f"{name} is not one of GSTools' own models. Define it as an xv.CovarianceModel."
        )
    shape = {key: float(getattr(model, key)) for key in model.opt_arg}
    scale = (model.len_scale + shape.get("len_low", 0.0)) / model.rescale
    if "len_low" in shape:
        shape["cutoff"] = shape.pop("len_low") / model.rescale / scale

    if name == "Matern" and shape["nu"] > _LARGEST_MATERN:
        name = "Gaussian"
        scale *= 2
        shape = {}
    elif name == "Matern":
        scale /= np.sqrt(shape["nu"])
        shape = {"smoothness": shape["nu"]}
    elif name == "Integral":
        name = "TPLGaussian"
        shape = {"hurst": shape["nu"] / 2}
    elif name == "HyperSpherical":
        shape = {"dim": model.dim}

    if model.latlon:
        anisotropy = None
        stretch = sphere.RADIUS / model.geo_scale
    else:
        anisotropy, stretch = Anisotropy.from_matrix(model.isometrize(np.eye(model.dim)))
    return getattr(families, name)(
        scale=float(scale * stretch), psill=float(model.var), anisotropy=anisotropy, **shape
    )
