"""To and from GSTools."""

import functools
import operator
from types import ModuleType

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
from xvario.runtime.types import Attrs, Foreign

_LARGEST_MATERN = 20  # beyond this smoothness GSTools uses a Gaussian model instead


def to_gstools(model: Model, dim: int = 2, *, latlon: bool | None = None) -> Foreign:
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
    peer, spatial = require("gstools", "peers"), plain_spatial(model, "GSTools")
    spatial._require_sill("GSTools")
    latlon = is_geographic(model) if latlon is None else latlon
    place = {"latlon": True, "geo_scale": sphere.RADIUS} if latlon else {"dim": dim}
    if latlon and model._anisotropies():
        raise ValueError("An anisotropic model is not valid on the sphere.")
    if len({each.anisotropy for each in spatial.structures}) > 1:
        raise ValueError("GSTools needs all structures of a sum to share one anisotropy.")
    parts = [_structure_to(peer, each, place, 3 if latlon else dim) for each in spatial.structures]  # type: ignore[arg-type]
    if not parts:
        return peer.Nugget(nugget=spatial.nugget, **place)
    total = functools.reduce(operator.add, parts)
    total.nugget = spatial.nugget
    return total


def _structure_to(peer: ModuleType, structure: CovarianceModel, place: Attrs, ndim: int) -> Foreign:
    name, shape = type(structure).__name__, structure._shape
    axes, ranges = principal_axes(structure.anisotropy, ndim, "GSTools")
    length = structure.scale * ranges[0]
    if (
        getattr(families, name, None) is not type(structure)
        or shape.get("smoothness", 0) > _LARGEST_MATERN
    ):
        kind, shape = (
            type(
                name,
                (peer.CovModel,),
                {"cor": lambda _, h: structure._rho(np.abs(np.asarray(h, float)))},
            ),
            {},
        )
    elif name == "Matern":
        kind, shape, length = (
            peer.Matern,
            {"nu": shape["smoothness"]},
            length * np.sqrt(shape["smoothness"]),
        )
    elif name == "HyperSpherical":
        kind, shape = peer.SuperSpherical, {"nu": (shape["dim"] - 1) / 2}
    elif name == "TPLGaussian" and shape["hurst"] >= 1 and not shape["cutoff"]:
        kind, shape = peer.Integral, {"nu": 2 * shape["hurst"]}
    else:
        kind = getattr(peer, name)
    if "cutoff" in shape:
        shape["len_low"] = length * shape.pop("cutoff")
        length -= shape["len_low"]
    geometry = {}
    if structure.anisotropy:
        angles = [np.arctan2(axes[0, 1], axes[0, 0])]
        if ndim == 3:
            with without_library_warning("Gimbal lock"):  # any of the equivalent angles will do
                angles = list(scipy.spatial.transform.Rotation.from_matrix(axes.T).as_euler("zyx"))
        geometry = {"anis": list(ranges[1:] / ranges[0]), "angles": angles}
    return kind(var=structure.psill, len_scale=length, rescale=1.0, **shape, **geometry, **place)


def from_gstools(model: Foreign) -> SpatialModel:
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
    peer = require("gstools", "peers")
    if not isinstance(model, peer.CovModel) or model.temporal:
        raise ValueError(f"{model!r} is not a spatial GSTools model.")
    parts = model.models if isinstance(model, peer.SumModel) else [model]
    total = sum((_structure_from(peer, part) for part in parts), start=Nugget(float(model.nugget)))
    return total._copy(provenance=Provenance(Sphere.kind, Sphere.units) if model.latlon else None)


def _structure_from(peer: ModuleType, model: Foreign) -> SpatialModel:
    name, shape = type(model).__name__, {key: float(getattr(model, key)) for key in model.opt_arg}
    if getattr(peer, name, None) is not type(model):
        raise ValueError(
            f"{name} is not one of GSTools' own models. Define it as an xv.CovarianceModel."
        )
    length = (model.len_scale + shape.get("len_low", 0.0)) / model.rescale
    if "len_low" in shape:
        shape["cutoff"] = shape.pop("len_low") / model.rescale / length
    if name == "Matern" and shape["nu"] > _LARGEST_MATERN:
        name, shape, length = "Gaussian", {}, 2 * length
    elif name == "Matern":
        shape, length = {"smoothness": shape["nu"]}, length / np.sqrt(shape["nu"])
    elif name == "Integral":
        name, shape = "TPLGaussian", {"hurst": shape["nu"] / 2}
    elif name == "HyperSpherical":
        shape = {"dim": model.dim}
    anisotropy, stretch = None, sphere.RADIUS / model.geo_scale
    if not model.latlon:
        anisotropy, stretch = Anisotropy.from_matrix(model.isometrize(np.eye(model.dim)))
    return getattr(families, name)(
        scale=float(length * stretch), psill=float(model.var), anisotropy=anisotropy, **shape
    )
