"""The error of ``neighbors="all"``, against a dense solve of the same system."""

import numpy as np

import xvario as xv
from benchmarks.workloads import MODEL, points

STRETCH = xv.Anisotropy(0.25, azimuth=30)
NESTED = xv.Exponential(scale=15, psill=0.5, nugget=0.02) + xv.Exponential(
    scale=400, anisotropy=STRETCH
)
CASES = {
    "exponential": (5000, MODEL, None),
    "Matérn 1.5": (5000, xv.Matern(scale=100, smoothness=1.5, nugget=0.05), None),
    "Matérn 1.5 with errors": (5000, xv.Matern(scale=100, smoothness=1.5), 0.5),
    "nested and anisotropic": (5000, NESTED, None),
    "Gaussian": (5000, xv.Gaussian(range=300, nugget=0.05), None),
    "spherical": (5000, xv.Spherical(range=400, nugget=0.1), None),
    "Matérn 2.5 without a nugget": (5000, xv.Matern(scale=50, smoothness=2.5), None),
    "nested and anisotropic, 14,000 points": (14_000, NESTED, None),
}


def _in_hole(places):
    """The hole has a radius of 350, at the eastern edge of a square of side 1000."""
    return np.hypot(places.x - 950, places.y - 500) < 350


def _with_hole(count, model, error):
    """Draw eight fields at so many points outside the hole."""
    places = points(2 * count)
    places = places.isel(point=np.flatnonzero(~_in_hole(places))[:count])
    fields = xv.random_field(model, places, members=8, seed=1).rename("v")
    noise = np.random.default_rng(1).normal(size=fields.shape) * (error or 0) ** 0.5
    return fields + noise


def _rms(values, where):
    return 100 * float((values.where(where) ** 2).mean() ** 0.5)


def run():
    """Print RMS differences in percent: of the kriging deviation, and of the variance."""
    target = xv.grid({"x": (0, 1000), "y": (0, 1000)}, shape=40)
    hole = _in_hole(target)
    print("prediction and variance: everywhere (in the hole); then the same for scales=5")
    for name, (count, model, error) in CASES.items():
        data = _with_hole(count, model, error)
        exact, *others = (
            data.vario.krige(model=model, target=target, error_variance=error, neighbors=neighbors)
            for neighbors in (None, "all", xv.Neighborhood(120, scales=5))
        )
        figures = []
        for result in others:
            shifts = (result.v - exact.v) / exact.v_variance**0.5
            for errors in (shifts, result.v_variance / exact.v_variance - 1):
                figures.append(f"{_rms(errors, True):5.1f} ({_rms(errors, hole):4.1f})")
        print(f"{name:38}", *figures, flush=True)
    return True
