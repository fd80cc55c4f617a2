"""What a likelihood searches: the free parameters of a model, and the lengths that bound them."""

from dataclasses import replace

import numpy as np
import scipy

from xvario.fitting.orientation import turned
from xvario.fitting.search import Bounds, Fixed, Scales, Search, plan_search
from xvario.fitting.templates import Template, check_local
from xvario.geometry.space import Space
from xvario.models.anisotropy import Anisotropy
from xvario.models.parameter import Role
from xvario.runtime.errors import listing
from xvario.runtime.types import Array

_SAMPLED_SITES = 5000  # enough for the median spacing


def scales_of(points: Array, space: Space) -> Scales:
    """Measure the shortest and the longest lag that observations at these points can show."""

    def span(along_axes: Array) -> tuple[float, float]:
        distinct = np.unique(along_axes, axis=0)
        if len(distinct) < 2:
            raise ValueError(f"The observations must differ along each of {listing(space.names)}.")
        sample = distinct[:: 1 + len(distinct) // _SAMPLED_SITES]
        spacings = scipy.spatial.KDTree(distinct).query(sample, 2)[0][:, 1]
        half_diagonal = np.linalg.norm(np.ptp(distinct, axis=0)) / 2
        return float(np.median(spacings)), float(half_diagonal)

    if not space.needs_vertical_ratio:
        return Scales(span(points), space.ndim)
    return Scales(span(points[:, :-1]), space.ndim, height=span(points[:, -1:]))


def plan_likelihood_search(
    template: Template,
    space: Space,
    scales: Scales,
    anisotropy: bool = False,
    fixed: Fixed = None,
    bounds: Bounds = None,
) -> Search:
    """Free the parameters of a template that these coordinates can determine."""
    template.model._require_sill("A likelihood")
    is_sphere = space.radius > 0
    if anisotropy and is_sphere:
        check_local(template.model, "Anisotropy on the sphere")
    if (anisotropy or space.needs_vertical_ratio) and not template.model._anisotropies():
        template = replace(template, model=turned(template.model, Anisotropy()), is_start=False)
        template.model._check_space(space)
    held = [Role.TILT]
    starts_turned = any(given.turns(is_curved=True) for given in template.model._anisotropies())
    if is_sphere and not anisotropy and not starts_turned:  # it is there for its vertical ratio
        held += [Role.RATIO, Role.AZIMUTH]
    if space.vertical is None:
        held.append(Role.VERTICAL_RATIO)
    return plan_search(template, scales, fixed, bounds, held)
