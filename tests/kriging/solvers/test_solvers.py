"""Both solvers against a dense solve for each target."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xvario as xv
from tests import oracles
from tests.oracles import assert_kriged

MODEL, GAMMA = xv.Exponential(scale=25, nugget=0.1), oracles.exponential(25, nugget=0.1)
both_solvers = pytest.mark.parametrize("neighbors", [None, 12])


def dense(data, target, **options):
    return oracles.krige(
        oracles.rows(data),
        data.v.values,
        oracles.rows(target),
        options.pop("gamma", GAMMA),
        **options,
    )


@given(
    st.integers(0, 2**31),
    st.integers(1, 70),
    st.integers(1, 3),
    st.sampled_from([0, 0.1, 0.5, 0.9]),
    st.none() | st.integers(1, 25),
    st.sampled_from([None, 30.0]),
    st.sampled_from([3, 100]),
    st.integers(1, 6),
)
def test_chunked_equals_in_memory_equals_dense(
    seed, count, ndim, gaps, neighbors, radius, extent, chunk
):
    rng = np.random.default_rng(seed)
    data, target = (
        oracles.points(rng, count, 5, gaps, ndim),
        oracles.points(rng, 45, ndim=ndim, extent=extent),
    )
    expected = np.hstack(
        [
            dense(data.isel(time=t), target, count=neighbors, radius=radius or np.inf)
            for t in range(5)
        ]
    )
    for each, places in (
        (data, target),
        (data.chunk(point=7 * chunk, time=chunk), target.chunk(9 * chunk)),
    ):
        found = each.vario.krige(
            model=MODEL, target=places, neighbors=xv.Neighborhood(neighbors, radius)
        ).compute()
        assert_kriged(found, expected)
        np.testing.assert_array_equal(found.v_status, 2 * found.v.isnull())


def variants(data, target):
    """For each variant: its arguments, and those of the dense solve."""
    places = [oracles.rows(each) for each in (data, target)]
    quadratic = [
        np.column_stack([p, p**2, p.prod(axis=1)]) for p in (each / 100 for each in places)
    ]
    heights = [each.height.values[:, None] for each in (data, target)]
    return {
        "ordinary": ({}, {}),
        "simple": ({"mean": 0.4}, {"mean": 0.4, "sill": 1.1}),
        "linear": ({"drift": "linear"}, {"drift": places}),
        "quadratic": ({"drift": "quadratic"}, {"drift": quadratic}),
        "external": (
            {"drift": ["height", "x"]},
            {"drift": [np.hstack([h, p[:, :1]]) for h, p in zip(heights, places, strict=True)]},
        ),
        "function": (
            {"drift": lambda x, y: np.sin(y / 30)},
            {"drift": [np.sin(p[:, 1:] / 30) for p in places]},
        ),
        "mean and drift": (
            {"mean": 1, "drift": "height"},
            {"mean": 1, "sill": 1.1, "drift": heights},
        ),
        "error": ({"error_variance": "height"}, {"errors": data.height.values}),
        "unbounded": (
            {"model": xv.Power(exponent=1.7, nugget=2), "drift": "linear"},
            {"gamma": lambda h: h**1.7 + 2 * (h > 0), "drift": places},
        ),
        "matern": (
            {"model": xv.Matern(scale=9, smoothness=1.5) + xv.Spherical(range=50)},
            {
                "gamma": lambda h: (
                    1
                    - (1 + h / 9) * np.exp(-h / 9)
                    + np.where(h < 50, 1.5 * h / 50 - 0.5 * (h / 50) ** 3, 1)
                )
            },
        ),
        "metric": (
            {"metric": "cityblock"},
            {"distance": lambda a, b: oracles.cdist(a, b, "cityblock")},
        ),
    }


def with_height(rng, count, **options):
    return oracles.points(rng, count, **options).assign(height=("point", rng.random(count)))


NAMES = list(variants(*[with_height(np.random.default_rng(0), 2)] * 2))


@both_solvers
@pytest.mark.parametrize("name", NAMES)
def test_every_variant_with_gaps(rng, name, neighbors):
    data, target = with_height(rng, 60, steps=4, gaps=0.2), with_height(rng, 40, extent=30)
    options, plain = variants(data, target)[name]
    expected = np.hstack(
        [dense(data.isel(time=t), target, count=neighbors, **plain) for t in range(4)]
    )
    for each in (data, data.chunk(time=3, point=25)):
        assert_kriged(
            each.vario.krige(
                "v", target=target, neighbors=neighbors, **{"model": MODEL, **options}
            ),
            expected,
            atol=1e-8,
        )


@pytest.mark.parametrize("name", NAMES)
@given(seed=st.integers(0, 2**31), neighbors=st.sampled_from([None, 15]))
def test_invariants(name, seed, neighbors):
    rng = np.random.default_rng(seed)
    data, target = with_height(rng, 30), with_height(rng, 8)
    options = {"model": MODEL, **variants(data, target)[name][0]}

    def krige(data, target, neighbors=neighbors):
        return data.vario.krige("v", target=target, neighbors=neighbors, **options)

    found = krige(data, target)
    if name != "error":
        assert_kriged(krige(data, data), [data.v, 0 * data.v], atol=1e-8)
    moved = krige(*(each.assign_coords(x=each.x + 6e6) for each in (data, target)))
    assert_kriged(moved, [found.v, found.v_variance], atol=1e-6)
    np.testing.assert_allclose(
        krige(data.assign(v=data.v**2), target).v_variance, found.v_variance, rtol=1e-12
    )
    whole = krige(data, target, None)
    assert_kriged(
        krige(data, target, xv.Neighborhood(radius=1e4)), [whole.v, whole.v_variance], atol=1e-7
    )


@both_solvers
def test_ordinary_equals_universal_of_degree_zero(rng, neighbors):
    data, target = oracles.points(rng, 30), oracles.points(rng, 9)
    found = data.vario.krige(
        model=MODEL, target=target, neighbors=neighbors, mean=0, drift=lambda x, y: 1
    )
    assert_kriged(found, dense(data, target, count=neighbors))


@both_solvers
def test_the_sphere_and_its_rotations(rng, neighbors):
    from scipy.spatial.transform import Rotation

    def turned(each):
        lon, lat = np.radians(oracles.rows(each)).T
        x, y, z = (
            Rotation.from_rotvec([1, 2, 3])
            .apply(
                np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
            )
            .T
        )
        return each.assign_coords(
            lon=("point", np.degrees(np.arctan2(y, x)) % 360),
            lat=("point", np.degrees(np.arcsin(z))),
        )

    data, target = oracles.on_globe(rng, 50), oracles.on_globe(rng, 20)
    expected = dense(
        data, target, count=neighbors, gamma=oracles.exponential(4000), distance=oracles.chords
    )
    for pair in ((data, target), (turned(data), turned(target))):
        assert_kriged(
            pair[0].vario.krige(
                model=xv.Exponential(scale=4000), target=pair[1], neighbors=neighbors
            ),
            expected,
        )


@both_solvers
def test_drift_and_errors_that_vary_in_time(rng, neighbors):
    data, target = oracles.points(rng, 40, 4, gaps=0.1), oracles.points(rng, 10, 4)
    data, target = (
        each.assign(radar=each.v.copy(data=rng.random(each.v.shape))) for each in (data, target)
    )
    found = data.chunk(time=3).vario.krige(
        "v",
        model=MODEL,
        target=target.chunk(time=2),
        drift="radar",
        error_variance=data.radar / 3,
        neighbors=neighbors,
    )
    for t in range(4):
        radar = [each.radar.values[:, [t]] for each in (data, target)]
        assert_kriged(
            found.isel(time=t),
            dense(
                data.isel(time=t), target, count=neighbors, drift=radar, errors=radar[0][:, 0] / 3
            ),
        )


def test_clouds_that_hide_all_nearby_candidates(rng):
    data, target = oracles.points(rng, 400, 3), oracles.points(rng, 60)
    data["v"] = data.v.where((data.x > 45) | (data.time != 1))
    assert_kriged(
        data.vario.krige(model=MODEL, target=target, neighbors=6),
        np.hstack([dense(data.isel(time=t), target, count=6) for t in range(3)]),
    )


def test_ties_go_to_the_first_under_any_chunking(rng):
    grid = xr.DataArray(
        rng.normal(size=(20, 20)), {"y": np.arange(20.0), "x": np.arange(20.0)}, name="v"
    )
    target = xv.grid(grid, resolution=0.5)
    expected = dense(
        grid.stack(point=["y", "x"]).to_dataset(), target.stack(point=["y", "x"]), count=7, radius=4
    )
    for data, places in ((grid, target), (grid.chunk(6), target.chunk(11))):
        assert_kriged(
            data.vario.krige(model=MODEL, target=places, neighbors=xv.Neighborhood(7, 4)), expected
        )


@pytest.mark.parametrize("along", [False, True])
def test_searching_along_the_anisotropy(rng, along):
    data, target = oracles.points(rng, 80), oracles.points(rng, 12)
    model = xv.Exponential(scale=25, nugget=0.1, anisotropy=xv.Anisotropy(0.2, azimuth=90))
    found = data.vario.krige(
        model=model, target=target, neighbors=xv.Neighborhood(8, anisotropic=along)
    )
    expected = dense(*(each.assign_coords(y=each.y * 5) for each in (data, target)), count=8)
    assert np.allclose(found.v, expected[0]) == along


@both_solvers
@pytest.mark.parametrize("geographic", [False, True])
def test_blocks(rng, neighbors, geographic):
    data, scale = oracles.points(rng, 12, extent=60), 2000 if geographic else 25
    names, distance = (
        (("lon", "lat"), oracles.chords) if geographic else (("x", "y"), oracles.cdist)
    )
    data = data.rename(dict(zip("xy", names, strict=True)))
    target = xv.grid(dict(zip(names, [(10, 20), (30, 50)], strict=True)), shape=2)
    near = xv.Neighborhood(radius=1e5) if neighbors else None
    found = data.vario.krige(
        model=xv.Exponential(scale=scale, nugget=0.3),
        target=target,
        block=xv.Block("cell", 3),
        neighbors=near,
    )
    shares = np.array([1, 3, 5]) / 6
    rows = (
        np.degrees(np.arcsin(np.interp(shares, [0, 1], np.sin(np.radians([40, 60])))))
        if geographic
        else 40 + 20 * shares
    )
    block, places = np.array([(x, y) for x in 5 + 10 * shares for y in rows]), oracles.rows(data)
    among, towards, within = (
        np.exp(-distance(a, b) / scale)
        for a, b in ((places, places), (places, block), (block, block))
    )
    expected = oracles.solve(
        among + 0.3 * np.eye(12),
        towards.mean(axis=1)[:, None],
        within.mean(),
        data.v.values,
        np.ones((12, 1)),
        np.ones((1, 1)),
    )
    assert_kriged(found.isel({names[0]: 0, names[1]: 1}), expected)


def test_a_segment_with_a_linear_variogram():
    found = xr.DataArray([2.0], {"x": [0.5]}).vario.krige(
        model=xv.Power(), target={"x": [0.5]}, block=1
    )
    assert found.value_variance.item() == pytest.approx(1 / 6, abs=1e-3)


@both_solvers
def test_regression_kriging(rng, neighbors):
    data, target = with_height(rng, 40), with_height(rng, 9)
    slope, intercept = np.polyfit(data.height, data.v, 1)
    for trend, at in (
        ("height", lambda each: intercept + slope * each.height),
        (lambda x, y: x / 9, lambda each: each.x / 9),
    ):
        expected = dense(data.assign(v=data.v - at(data)), target, count=neighbors)
        assert_kriged(
            data.vario.krige("v", model=MODEL, target=target, trend=trend, neighbors=neighbors),
            [expected[0] + at(target), expected[1]],
        )


@pytest.mark.parametrize("neighbors", [None, xv.Neighborhood(radius=1e3)])
def test_lognormal_mean_and_quantiles(rng, neighbors):
    data, target = oracles.points(rng, 30), oracles.points(rng, 7)
    places = oracles.rows(data)
    among, towards = (
        1.1 - GAMMA(oracles.cdist(places, other)) for other in (places, oracles.rows(target))
    )
    logs, variance, weights = oracles.solve(
        among, towards, 1.1, data.v.values, np.ones((30, 1)), np.ones((7, 1))
    )
    found = np.exp(data).vario.krige(
        model=MODEL, target=target, transform="log", quantiles=[0.5, 0.975], neighbors=neighbors
    )
    assert_kriged(found, [np.exp(logs), variance])
    np.testing.assert_allclose(
        found.v_mean, np.exp(logs + (1.1 - np.diag(weights.T @ among @ weights)) / 2)
    )
    np.testing.assert_allclose(found.v_quantile, np.exp([logs, logs + 1.959963985 * variance**0.5]))
    assert found.v_variance.space == "transformed"


def test_indicator_probabilities_are_ordered(rng):
    data, target = (
        oracles.points(rng, 60),
        xv.grid({"x": (0, 100), "y": (0, 100)}, shape=15, chunks=8),
    )
    raw, ordered = (
        data.vario.krige(
            model=xv.Gaussian(range=30, nugget=0.01),
            target=target,
            transform=xv.Indicator([-1, 0, 0.2, 1], on),
        ).v
        for on in (False, True)
    )
    assert raw.diff("threshold").min() < 0 <= ordered.diff("threshold").min()
    assert 0 <= ordered.min() < ordered.max() <= 1
    sound = (
        (raw.diff("threshold") >= 0).all("threshold")
        & (raw.min("threshold") >= 0)
        & (raw.max("threshold") <= 1)
    )
    xr.testing.assert_allclose(raw.where(sound), ordered.where(sound))


@pytest.mark.parametrize("count", [None, 6])
def test_cokriging_of_variables_at_different_places(rng, count):
    first, second, target = (
        oracles.points(rng, 15, 2, gaps=0.2),
        oracles.points(rng, 30, 2, gaps=0.2),
        oracles.points(rng, 5),
    )
    second = second.rename(point="well", x="easting", y="northing", v="w")
    sills = np.array([[1, 8e5], [8e5, 1e12]])
    model = xv.Coregionalization(["v", "w"], {xv.Exponential(scale=25): sills})
    found = (
        xr.merge([first, 1e6 * second])
        .chunk(time=1)
        .vario.krige("v", model=model, target=target, neighbors=count)
        .isel(time=1)
        .compute()
    )
    places = np.vstack([oracles.rows(first), np.column_stack([second.easting, second.northing])])
    values, kinds, unit = (
        np.r_[first.v[:, 1], second.w[:, 1]],
        np.repeat([0, 1], [15, 30]),
        np.array([[1, 0.8], [0.8, 1]]),
    )
    for index, place in enumerate(oracles.rows(target)):
        lags = np.linalg.norm(places - place, axis=1)
        near = np.concatenate(
            [
                [i for i in lags.argsort() if kinds[i] == kind and not np.isnan(values[i])][:count]
                for kind in (0, 1)
            ]
        )
        among = unit[np.ix_(kinds[near], kinds[near])] * np.exp(
            -oracles.cdist(places[near], places[near]) / 25
        )
        towards = (unit[0, kinds[near]] * np.exp(-lags[near] / 25))[:, None]
        assert_kriged(
            found.isel(point=index),
            oracles.solve(among, towards, 1, values[near], np.eye(2)[kinds[near]], np.eye(2)[:1]),
        )
