"""Anisotropy as the peers describe it: a rotation, and range ratios along its axes."""

import numpy as np

from xvario.geometry.space import Sphere
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.spatial import SpatialModel
from xvario.runtime.types import Array


def plain_spatial(model: Model, peer: str) -> SpatialModel:
    if not isinstance(model, SpatialModel) or model.sizes:
        raise ValueError(
            f"Only a spatial model with plain parameters converts to {peer}, not {model!r}."
        )
    return model


def is_geographic(model: Model) -> bool:
    return model.provenance is not None and model.provenance.geometry == Sphere.kind


def principal_axes(anisotropy: Anisotropy | None, ndim: int, peer: str) -> tuple[Array, Array]:
    """A proper rotation whose rows are the axes, and the relative range along each."""
    if anisotropy is None:
        return np.eye(ndim), np.ones(ndim)
    if (
        len(anisotropy.matrix[0]) if anisotropy.matrix else 3 if anisotropy.needs_height else ndim
    ) != ndim or ndim not in (2, 3):
        raise ValueError(
            f"{anisotropy!r} does not convert in {ndim} dimensions. Pass the right dim."
        )
    _, inverse_ranges, axes = np.linalg.svd(anisotropy.as_matrix(ndim))
    if len(inverse_ranges) < ndim or inverse_ranges[-1] <= 1e-12 * inverse_ranges[0]:
        raise ValueError(f"{peer} has no zonal anisotropy. Use a very small ratio instead.")
    axes = axes[::-1].copy()
    axes[-1] *= np.sign(np.linalg.det(axes))
    return axes, 1 / inverse_ranges[::-1]
