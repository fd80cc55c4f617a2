"""Anisotropy as the peers describe it: a rotation, and range ratios along its axes."""

import numpy as np

from xvario.geometry.space import Sphere
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.spatial import SpatialModel
from xvario.runtime.types import Array

_ZONAL_RATIO = 1e-12  # an axis that counts this little, relative to another, does not count


def plain_spatial(model: Model, peer: str) -> SpatialModel:
    """Return the model if it is spatial and its parameters are numbers, as `peer` needs them."""
    if not isinstance(model, SpatialModel):
        raise ValueError(f"Only a spatial model converts to {peer}, not {model!r}.")
    if model.sizes:
        raise ValueError(
            f"Only a spatial model with plain parameters converts to {peer}, not {model!r}."
        )
    return model


def is_geographic(model: Model) -> bool:
    """Tell whether the model was fitted on the sphere."""
    return model.provenance is not None and model.provenance.geometry == Sphere.kind


def principal_axes(anisotropy: Anisotropy | None, ndim: int, peer: str) -> tuple[Array, Array]:
    """Return a proper rotation whose rows are the axes, and the relative range along each.

    The major axis comes first. They are the singular vectors and values of the anisotropy's matrix.
    """
    if anisotropy is None:
        return np.eye(ndim), np.ones(ndim)
    if ndim not in (2, 3) or not _suits(anisotropy, ndim):
        raise ValueError(
            f"{anisotropy!r} does not convert in {ndim} dimensions. Pass the right dim."
        )
    _, inverse_ranges, axes = np.linalg.svd(anisotropy.as_matrix(ndim))
    if len(inverse_ranges) < ndim or inverse_ranges[-1] <= _ZONAL_RATIO * inverse_ranges[0]:
        raise ValueError(f"{peer} has no zonal anisotropy. Use a very small ratio instead.")
    axes = axes[::-1].copy()
    axes[-1] *= np.sign(np.linalg.det(axes))  # a reflection becomes a rotation
    return axes, 1 / inverse_ranges[::-1]


def _suits(anisotropy: Anisotropy, ndim: int) -> bool:
    if anisotropy.matrix:
        return len(anisotropy.matrix[0]) == ndim
    return ndim == 3 or not anisotropy.needs_height
