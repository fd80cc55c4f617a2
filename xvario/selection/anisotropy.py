"""Shrinking a fitted anisotropy towards a circle, by as much as the data leave in doubt.

The log of the ratio, with its azimuth, is a vector of two components. Under a normal prior about
the circle whose variance is estimated too, its posterior mean is the estimate times 1 - 1 / g,
where g is the gain in log-likelihood over the circle (empirical Bayes).
"""

from xvario.models.base import Model
from xvario.models.parameter import Role


def shrunk_and_shared(turned: Model, gain: float) -> Model:
    """Shrink the anisotropy of the shortest structure, and give it to all.

    A long structure is seen only once or twice in a region, so its own is hardly determined. Each
    ellipse keeps its area.
    """
    if gain <= 1:
        raise ValueError("The data show no anisotropy.")
    kept_share = 1 - 1 / gain
    scales = [parameter for parameter in turned._records() if parameter.role is Role.SCALE]
    (finest,) = turned._part(min(scales, key=turned._value).path)._anisotropies()
    ratio = float(finest.ratio) ** kept_share
    changes = {}
    for parameter in turned._records():
        if parameter.role is Role.RATIO:
            changes[parameter.key] = ratio
        elif parameter.role is Role.AZIMUTH:
            changes[parameter.key] = finest.azimuth
        elif parameter.role is Role.SCALE:
            (fitted,) = turned._part(parameter.path)._anisotropies()
            changes[parameter.key] = turned._value(parameter) * (fitted.ratio / ratio) ** 0.5
    return turned._with(changes)._rebuilt()._copy(diagnostics=turned.diagnostics)
