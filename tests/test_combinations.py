"""Seeded combinations of verb, layout, space, variant, gaps, transform and chunks.

Each is compared with a dense solve or a direct sum.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xvario as xv
from tests import oracles

STEPS, TARGETS = 3, 5
TIMES = pd.date_range("2021-01-30", periods=STEPS)
LAYOUTS = ["table", "transposed", "ragged", "grid", "stacked", "concatenated", "moved"]
SPACES = {  # the corner and the sides of the region, and a model's scale
    "plane": ({"x": (5e5, 100), "y": (4e6, 80)}, 30),
    "volume": ({"x": (0, 100), "y": (0, 80), "z": (0, 40)}, 30),
    "date line": ({"lon": (175, 10), "lat": (-4, 8)}, 300),
    "pole": ({"lon": (-180, 330), "lat": (84, 5)}, 300),
}
OCEAN = {"ocean": ({"lon": (175, 10), "lat": (50, 8), "depth": (0, 200)}, 300)}
VARIANTS = ["ordinary", "simple", "drift", "classes", "trend", "errors", "monthly"]
TRANSFORMS = {
    None: (lambda x: x, lambda y: y),
    "log": (np.log, np.exp),
    xv.BoxCox(0.5): (lambda x: 2 * (x**0.5 - 1), lambda y: (y / 2 + 1) ** 2),
}


@dataclass
class Case:
    """`places` are over (step, site, coordinate), and the variables over (step, site)."""

    layout: str
    names: tuple
    places: np.ndarray
    variables: dict
    shape: tuple
    scale: float

    @classmethod
    def draw(cls, rng, layout, space, gaps):
        region, scale = (SPACES | OCEAN)[space]
        shape = (4, 3, 2) if len(region) == 3 else (6, 4)
        corner, sides = np.array([*region.values()]).T
        if layout in ("grid", "stacked"):
            axes = np.meshgrid(*[np.sort(rng.random(n)) for n in shape], indexing="ij")
            shares = np.column_stack([axis.ravel() for axis in axes])
        else:
            shares = rng.random((24, len(shape)))
        places = np.tile(corner + shares * sides, (STEPS, 1, 1))
        if layout == "moved":
            places[1:, :2, 0] += sides[0] / 50
        variables = {
            "v": np.where(rng.random((STEPS, 24)) < gaps, np.nan, rng.uniform(5, 9, (STEPS, 24))),
            "height": rng.normal(size=(STEPS, 24)),
            "soil": np.tile(np.arange(24) % 3 * 10.0, (STEPS, 1)),
            "error": np.tile(rng.uniform(0.1, 0.5, 24), (STEPS, 1)),
        }
        return cls(layout, tuple(region), places, variables, shape, scale)

    def dataset(self):
        data = xr.Dataset(
            {k: (("time", "site"), v) for k, v in self.variables.items()}, {"time": TIMES}
        )
        data["soil"].attrs["flag_values"] = [0, 10, 20]
        axes = dict(zip(self.names, np.moveaxis(self.places, -1, 0), strict=True))
        if self.layout in ("concatenated", "moved"):
            return data.assign_coords({k: (("time", "site"), v) for k, v in axes.items()})
        data = data.assign_coords({k: ("site", v[0]) for k, v in axes.items()})
        if self.layout in ("grid", "stacked"):
            data = data.set_index(site=self.names)
            return data.unstack("site") if self.layout == "grid" else data
        if self.layout == "ragged":
            flat = {k: ("obs", v.values.ravel(), v.attrs) for k, v in data.items()}
            flat["index"] = "obs", np.tile(np.arange(24), STEPS), {"instance_dimension": "site"}
            return xr.Dataset(
                flat, {"time": ("obs", TIMES.repeat(24)), **data.drop_dims("time").coords}
            )
        return data.transpose() if self.layout == "transposed" else data

    @property
    def distance(self):
        return oracles.chords if "lon" in self.names else oracles.cdist


def combinations(count, /, **choices):
    """Each choice comes equally often, with the others at random."""
    rng = np.random.default_rng(0)
    columns = [rng.permutation(count) % len(each) for each in choices.values()]
    rows = [
        [[*each][i] for each, i in zip(choices.values(), row, strict=True)]
        for row in zip(*columns, strict=True)
    ]
    return pytest.mark.parametrize(
        ("seed", *choices), [(n, *row) for n, row in enumerate(rows)], ids=str
    )


def in_chunks(data, size):
    return data if size is None else data.chunk(dict.fromkeys(data.dims, size))


def model_and_options(case, variant):
    scale = (
        case.scale * xr.DataArray([1.0, 2.0], {"month": [1, 2]})
        if variant == "monthly"
        else case.scale
    )
    return {
        "model": xv.Exponential(scale=scale, nugget=0.1),
        **{
            "simple": {"mean": 2.5},
            "drift": {"drift": "height"},
            "classes": {"drift": "soil"},
            "trend": {"trend": "height"},
            "errors": {"error_variance": "error"},
        }.get(variant, {}),
    }


def dense(case, variant, step, values, places, wanted, count):
    """(prediction, variance) at `places`, where the other variables are `wanted`."""
    own = {name: each[step] for name, each in case.variables.items()}
    scale, offset = case.scale * (TIMES[step].month if variant == "monthly" else 1), 0.0
    options = {
        "simple": {"mean": 2.5},
        "drift": {"drift": (own["height"][:, None], wanted["height"][:, None])},
        "classes": {
            "drift": tuple(1.0 * (each["soil"][:, None] == [10, 20]) for each in (own, wanted))
        },
        "errors": {"errors": own["error"]},
    }.get(variant, {})
    if variant == "trend":
        line = np.polynomial.Polynomial.fit(
            *(each[~np.isnan(values)] for each in (own["height"], values)), 1
        )
        values, offset = values - line(own["height"]), line(wanted["height"])
    gamma = oracles.exponential(scale, nugget=0.1)
    found = oracles.krige(
        case.places[step],
        values,
        places,
        gamma,
        count=count,
        sill=1.1,
        distance=case.distance,
        **options,
    )
    return found[0] + offset, found[1]


SHARED = {
    "layout": LAYOUTS,
    "space": SPACES,
    "gaps": [0, 0.2],
    "transform": TRANSFORMS,
    "chunks": [None, 2, 7],
}


@combinations(70, **SHARED, variant=VARIANTS, count=[None, 14])
def test_krige(seed, layout, space, gaps, transform, chunks, variant, count):
    rng = np.random.default_rng(seed)
    case, (forward, back) = Case.draw(rng, layout, space, gaps), TRANSFORMS[transform]
    places = Case.draw(rng, "table", space, 0).places[0, :TARGETS]
    wanted = {"height": rng.normal(size=TARGETS), "soil": np.arange(TARGETS) % 3 * 10.0}
    target = xr.Dataset(
        {k: ("point", v) for k, v in (*wanted.items(), *zip(case.names, places.T, strict=True))}
    )
    found = in_chunks(case.dataset(), chunks).vario.krige(
        "v", target=in_chunks(target, chunks and 3), neighbors=count, transform=transform,
        coords=case.names, **model_and_options(case, variant),
    ).compute()  # fmt: skip
    assert found.v.dims == ("time", "point") and not found.v_status.any()
    for step, values in enumerate(forward(case.variables["v"])):
        prediction, variance = dense(case, variant, step, values, places, wanted, count)
        oracles.assert_kriged(found.isel(time=step), (back(prediction), variance))


@combinations(
    30, **SHARED, variant=[each for each in VARIANTS if each != "trend"], count=[None, 14]
)
def test_cross_validate(seed, layout, space, gaps, transform, chunks, variant, count):
    case, (forward, back) = (
        Case.draw(np.random.default_rng(seed), layout, space, gaps),
        TRANSFORMS[transform],
    )
    found = in_chunks(case.dataset(), chunks).vario.cross_validate(
        "v",
        neighbors=count,
        transform=transform,
        coords=case.names,
        **model_and_options(case, variant),
    )
    found = found.compute().transpose("time", ...)
    np.testing.assert_allclose(found.observed.values.reshape(STEPS, -1), case.variables["v"])
    for step, site in itertools.product(range(STEPS), (0, 1, 13)):
        values = np.where(np.arange(24) == site, np.nan, forward(case.variables["v"][step]))
        wanted = {name: each[step, [site]] for name, each in case.variables.items()}
        prediction, variance = dense(
            case, variant, step, values, case.places[step, [site]], wanted, count
        )
        expected = np.where(np.isnan(wanted["v"]), np.nan, [back(prediction), variance])[:, 0]
        got = [found[name].values[step].flat[site] for name in ("prediction", "variance")]
        np.testing.assert_allclose(got, expected, rtol=1e-8)


@combinations(28, **SHARED, estimator=["matheron", "cressie", "dowd"])
def test_estimate(seed, layout, space, gaps, transform, chunks, estimator):
    case = Case.draw(np.random.default_rng(seed), layout, space, gaps)
    edges, distance = (
        np.arange(4) * case.scale,
        oracles.haversine if "lon" in case.names else oracles.cdist,
    )
    found = in_chunks(case.dataset(), chunks).vario.estimate(
        "v", bins=edges, estimator=estimator, transform=transform, coords=case.names
    ).compute()  # fmt: skip
    for step, values in enumerate(TRANSFORMS[transform][0](case.variables["v"])):
        expected = oracles.variogram(case.places[step], values, edges, estimator, distance)
        oracles.assert_variogram(found.isel(time=step), expected)


def changing_model(case, variant, places):
    """A model, and its covariance matrix among `places`. A linear field interpolates exactly."""
    north, is_global = case.names[1], "lon" in case.names
    ends = np.array([places[:, 1].min(), places[:, 1].max()])
    growth = np.interp(places[:, 1], ends, [1, 3]) if variant == "field" else 1.0
    field = xr.DataArray([1.0, 3.0], {north: ends}) if variant == "field" else 1.0
    shape = {"ratio": 0.4, "azimuth": 70} if variant != "zones" else {}
    shape |= {"vertical_ratio": 0.3} if len(case.names) == 3 else {}
    model = xv.Exponential(
        scale=case.scale * field,
        psill=field,
        nugget=0.1,
        anisotropy=xv.Anisotropy(**shape) if shape else None,
    )
    ellipsoids = oracles.ellipsoids(places, is_global, case.scale * growth, **shape)
    return model, oracles.paciorek(*ellipsoids, growth) + 0.1 * np.eye(len(places))


def censored_below(limit, centre, variance):
    """The median, the mean and the probability of passing 7.5, of max(limit, a normal)."""
    normal, spread = scipy.stats.norm, variance**0.5
    z = (centre - limit) / spread
    mean = limit + spread * (z * normal.cdf(z) + normal.pdf(z))
    return np.maximum(centre, limit), mean, normal.sf(7.5, centre, spread)


@combinations(
    42, layout=LAYOUTS, space=SPACES | OCEAN, gaps=[0, 0.2], chunks=[None, 2, 7],
    variant=["ellipse", "field", "zones"], radius=[None, 1e6],
)  # fmt: skip
def test_changing_covariance_zones_and_limits(seed, layout, space, gaps, chunks, variant, radius):
    rng = np.random.default_rng(seed)
    case = Case.draw(rng, layout, space, gaps)
    places, soil = Case.draw(rng, "table", space, 0).places[0, :TARGETS], np.arange(TARGETS) % 3
    target = oracles.labelled(places, case.names, soil=soil * 10.0)
    model, _ = changing_model(case, variant, np.vstack([case.places[0], places]))
    found = in_chunks(case.dataset(), chunks).vario.krige(
        "v", model=model, target=in_chunks(target, chunks and 3), coords=case.names,
        zones="soil" if variant == "zones" else None, limits=(5, None), moments=True,
        exceedance=7.5, neighbors=radius and xv.Neighborhood(radius=radius),
    ).compute()  # fmt: skip
    for step, values in enumerate(case.variables["v"]):
        _, matrix = changing_model(case, variant, np.vstack([case.places[step], places]))
        used = ~np.isnan(values) & ((np.arange(24) % 3 == soil[:, None]) | (variant != "zones"))
        centre, variance = oracles.krige_matrix(
            matrix, values, lambda k, used=used: np.flatnonzero(used[k])
        )
        own = found.isel(time=step, threshold=0)
        np.testing.assert_allclose(
            [own.v, own.v_mean, own.v_exceedance, own.v_variance],
            [*censored_below(5, centre, variance), variance],
            rtol=1e-8,
            atol=1e-12,
        )


@combinations(21, layout=LAYOUTS, space=SPACES, gaps=[0, 0.2], chunks=[None, 2, 7])
def test_weighted_pairs_within_zones_by_month(seed, layout, space, gaps, chunks):
    case = Case.draw(np.random.default_rng(seed), layout, space, gaps)
    distance, reach = oracles.haversine if "lon" in case.names else oracles.cdist, 3 * case.scale
    found = in_chunks(case.dataset(), chunks).vario.estimate(
        "v", bins=[0, reach], weights="error", zones="soil", pool="time.month", coords=case.names
    ).compute()  # fmt: skip
    sums, (i, j) = np.zeros((2, 2)), np.triu_indices(24, 1)
    for step, values in enumerate(case.variables["v"]):
        halves, lags = (values[i] - values[j]) ** 2 / 2, distance(*[case.places[step]] * 2)[i, j]
        used = (i % 3 == j % 3) & (lags <= reach) & ~np.isnan(halves)
        weights = (case.variables["error"][step, i] * case.variables["error"][step, j])[used]
        sums[TIMES[step].month - 1] += weights @ halves[used], weights.sum()
    np.testing.assert_allclose(
        found.semivariance.squeeze("lag"), sums[:, 0] / sums[:, 1], rtol=1e-9
    )


@combinations(14, layout=LAYOUTS, space=SPACES, chunks=[None, 2, 7])
def test_interpolate_fills_gaps_with_the_lognormal_mean(seed, layout, space, chunks):
    case = Case.draw(np.random.default_rng(seed), layout, space, 0.2)
    model = xv.Exponential(scale=case.scale, nugget=0.1)
    choice = xv.Choice(
        model, {"transform": xv.Log(), "mean": 2.5, "coords": case.names}, xr.Dataset()
    )
    found = in_chunks(case.dataset(), chunks).vario.interpolate("v", choice=choice).compute()
    for step, values in enumerate(case.variables["v"]):
        wanted = {name: each[step] for name, each in case.variables.items()}
        centre, variance = dense(
            case, "simple", step, np.log(values), case.places[step], wanted, None
        )
        np.testing.assert_allclose(
            found.v.isel(time=step).values.ravel(), np.exp(centre + variance / 2), rtol=1e-8
        )
