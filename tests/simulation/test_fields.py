"""Statistical tests are seeded, and allow four standard errors of the ensemble mean."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xvario as xv
from tests import oracles
from tests.fitting.test_least_squares import SPACE_TIME
from tests.models.test_models import FAMILIES, Wendland

MODEL = xv.Exponential(scale=5, nugget=0.2)


def square(size, **options):
    return xv.grid({"x": (0, size - 1), "y": (0, size - 1)}, resolution=1, **options)


def assert_mean(samples, expected, most_error=np.inf):
    """`samples` has one row for each member."""
    error = 4 * samples.std(axis=0) / len(samples) ** 0.5
    assert (
        np.abs(samples.mean(axis=0) - expected) <= np.minimum(error, most_error) + 1e-12
    ).all(), (samples.mean(axis=0), expected)


def half_squares(field, dy, dx):
    shifted = np.roll(field, (-dy, -dx), axis=(1, 2))
    return ((shifted - field) ** 2 / 2)[:, 8:-8, 8:-8].mean(axis=(1, 2))


PLANAR = [family(range=15, **shape) for family, shape, highest in FAMILIES if highest > 1] + [
    Wendland(range=15),
    xv.Nugget(0.3)
    + xv.Spherical(range=6)
    + xv.Gaussian(range=30, anisotropy=xv.Anisotropy(0.3, 30)),
    xv.Exponential(range=10, anisotropy=xv.Anisotropy(azimuth=20, zonal=True)),
]


@pytest.mark.parametrize("model", PLANAR, ids=lambda model: type(model).__name__)
def test_the_ensemble_variogram_in_four_directions(model):
    field = xv.random_field(model, square(64), members=200, seed=1).values
    for dy, dx in ((1, 0), (1, 1), (0, 1), (-1, 1)):
        for lag in (1, 3, 8):
            expected = model.variogram(
                lag * np.hypot(dx, dy), azimuth=np.degrees(np.arctan2(dx, dy))
            )
            is_tight = (
                lag == 1 and type(model) in (xv.Spherical, xv.Exponential) and not model.anisotropy
            )
            assert_mean(
                half_squares(field, lag * dy, lag * dx),
                expected,
                0.03 * expected if is_tight else np.inf,
            )
    assert_mean((field[:, 0] * field[:, -1]).mean(axis=1), model.covariance(63, azimuth=0))


def test_a_single_field_of_long_range_has_its_fine_detail_in_every_direction():
    model = xv.Exponential(scale=200)
    for field in xv.random_field(model, square(200), members=5, seed=2).values:
        ratios = [
            half_squares(field[None], dy, dx) / model.variogram(np.hypot(dy, dx))
            for dy, dx in ((1, 0), (1, 1), (0, 1), (-1, 1))
        ]
        np.testing.assert_allclose(ratios, 1, atol=0.25)


def assert_covariance(field, expected):
    assert_mean(field[:, :, None] * field[:, None, :], expected)


@pytest.mark.parametrize(
    ("ndim", "model"), [(1, xv.Linear(range=2)), (3, xv.Cubic(range=2)), (4, xv.Stable(range=2))]
)
def test_any_dimension(rng, ndim, model):
    places, names = rng.random((4, ndim)), list("abcd"[:ndim])
    target = {name: ("point", axis) for name, axis in zip(names, places.T, strict=True)}
    field = xv.random_field(model, target, members=3000, seed=3, coords=names, modes=64).values
    assert_covariance(field, model.covariance(oracles.cdist(places, places)))
    assert stats.kstest(field[:, 0], "norm").pvalue > 0.001


def test_the_sphere(rng):
    target = oracles.on_globe(rng, 5)
    field = xv.random_field(
        xv.Spherical(range=15_000), target, members=3000, seed=4, modes=64
    ).values
    assert_covariance(
        field, xv.Spherical(range=15_000).covariance(oracles.chords(*[oracles.rows(target)] * 2))
    )
    globe = xv.random_field(
        MODEL.replace(scale=900), {"lon": [-180, 0, 180], "lat": [0, 90]}, seed=1
    )
    np.testing.assert_allclose(globe.sel(lon=-180), globe.sel(lon=180))
    np.testing.assert_allclose(globe.sel(lat=90), globe.sel(lat=90, lon=0).item())


@pytest.mark.parametrize("name", SPACE_TIME)
def test_space_time(name):
    model, target = (
        SPACE_TIME[name],
        {"x": ("p", [0, 6.0, 30]), "y": ("p", [0, 8.0, 0]), "time": [0, 1, 3]},
    )
    field = xv.random_field(model, target, members=2500, seed=5, modes=32).stack(row=("time", "p"))
    lags, elapsed = (
        oracles.cdist(*[oracles.rows(field)] * 2),
        np.abs(field.time.values[:, None] - field.time.values),
    )
    assert_mean(
        (field.values[:, :, None] - field.values[:, None]) ** 2 / 2, model.variogram(lags, elapsed)
    )
    assert_mean(field.values**2, model.sill)


def test_coregionalization():
    model = xv.Coregionalization(
        ["a", "b"], {xv.Nugget(): [[1, 0], [0, 0]], xv.Exponential(scale=2): [[1, -1.5], [-1.5, 4]]}
    )
    field = xv.random_field(model, {"x": [0, 1]}, members=3000, seed=6, modes=32)
    assert_mean(
        field.values[:, :, None, 0] * field.values[:, None, :, 1], model.covariance(1).values
    )


@pytest.mark.parametrize(
    "model", [MODEL, xv.Separable(MODEL, MODEL, time_unit="D")], ids=["space", "space-time"]
)
def test_a_value_depends_on_seed_member_and_position_alone(nothing_computed, model):
    state, days = np.random.get_state()[1].copy(), np.datetime64("2020-01-01") + np.arange(6)  # noqa: NPY002
    in_time = hasattr(model, "time_unit")
    whole = xv.random_field(
        model,
        xv.grid({"x": (0, 3), "y": (0, 2)}, resolution=0.1, time=days if in_time else None),
        members=5,
        seed=8,
    )
    with nothing_computed():
        other = xv.random_field(
            model,
            xv.grid(
                {"x": (1.2, 6), "y": (-1, 2)},
                resolution=0.05,
                chunks=37,
                time=days[3:] if in_time else None,
            ),
            members=10,
            seed=8,
        )
    part = whole.sel(x=slice(1.15, None)).isel(time=slice(3, None), missing_dims="ignore")
    np.testing.assert_allclose(other.sel(part.coords, method="nearest"), part, atol=1e-9)
    flat = whole.isel(member=0, drop=True).stack(point=whole.dims[1:])
    np.testing.assert_allclose(xv.random_field(model, flat, seed=8), flat, atol=1e-9)
    assert not np.allclose(xv.random_field(model, flat, seed=9), flat)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_a_fresh_seed_is_recorded():
    field = xv.random_field(MODEL, square(5))
    xr.testing.assert_identical(field, xv.random_field(MODEL, square(5), seed=field.attrs["seed"]))


def test_periodic():
    tile = xv.random_field(MODEL, square(64), members=100, seed=1, periodic=True)
    np.testing.assert_allclose(
        xv.random_field(
            MODEL, square(64).assign_coords(x=np.arange(64) - 128), seed=1, periodic=64
        ),
        tile[0],
        atol=1e-8,
    )
    assert ((tile[:, 0] - tile[:, -1]) ** 2 / 2).mean() == pytest.approx(
        MODEL.variogram(1), rel=0.06
    )


def test_mean_trend_transform_and_coarse_graining():
    model, target = xv.Gaussian(scale=4), square(6)
    plain = xv.random_field(model, target, seed=1)
    shaped = xv.random_field(model, target, seed=1, mean=2, transform="log", trend=lambda x, y: x)
    np.testing.assert_allclose(shaped, np.exp(plain + 2) + plain.x)
    length = 4 * np.sqrt(np.pi) / 2
    np.testing.assert_allclose(
        xv.random_field(model, target, seed=1, cell_volume=36),
        plain * np.sqrt(length**2 / (length**2 + 9)),
    )
    with pytest.raises(ValueError, match="unbounded"):
        xv.random_field(xv.Power(), target)


@pytest.mark.parametrize("names", ["xy", "xyz"])
def test_divergence_vanishes(names):
    model = xv.Gaussian(scale=1, anisotropy=xv.Anisotropy(0.5, 30))
    flow = xv.incompressible_field(
        model,
        {name: 3 + 1e-4 * np.arange(3) for name in names},
        members=300,
        seed=1,
        mean_velocity=2,
        modes=64,
    )
    slopes = xr.concat(
        [flow.sel(component=name, drop=True).differentiate(name) for name in names], "axis"
    ).isel(dict.fromkeys(names, 1))
    assert abs(slopes.sum("axis")).max() < 1e-6 * abs(slopes).mean()
    assert_mean(flow.isel(dict.fromkeys(names, 0)).values, 2 * np.eye(len(names))[0])


TRANSFORMS = {
    "uniform": ({"low": 2, "high": 5}, stats.uniform(2, 3).cdf),
    "arcsine": ({"mean": 1, "variance": 4}, stats.arcsine(1 - 2 * 2**0.5, 4 * 2**0.5).cdf),
    "u_quadratic": ({"low": -1, "high": 1}, lambda x: (x**3 + 1) / 2),
    "zinn_harvey": ({}, stats.norm(1, 2).cdf),
    "lognormal": ({}, stats.lognorm(2, scale=np.e).cdf),
    "box_cox": ({"lmbda": 0.05}, lambda x: stats.norm(1, 2).cdf((x**0.05 - 1) / 0.05)),
    "force_moments": ({"mean": 5, "variance": 9}, stats.norm(5, 3).cdf),
}


@pytest.fixture
def normal():
    return xr.DataArray(stats.norm(1, 2).ppf((np.arange(4000) + 0.5) / 4000), dims="x").chunk(1500)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_field_transforms_give_their_distribution(normal, nothing_computed, name):
    with nothing_computed():
        field = getattr(xv.field_transforms, name)(normal, **TRANSFORMS[name][0])
    assert stats.kstest(field.values, TRANSFORMS[name][1]).statistic < 2e-3


def test_classes_and_connectedness(normal):
    transforms = xv.field_transforms
    assert transforms.binary(normal, lower=-3, upper=7).mean() == 2
    assert (
        np.unique(transforms.discrete(normal, [4, 5, 6, 7], "equal"), return_counts=True)[
            1
        ].tolist()
        == [1000] * 4
    )
    assert transforms.discrete(xr.DataArray([0.9, 1.1, np.nan]), [0, 2]).values.tolist()[:2] == [
        0,
        2,
    ]
    assert (
        transforms.zinn_harvey(normal, "high")[2000]
        > 6
        > -4
        > transforms.zinn_harvey(normal, "low")[2000]
    )


def test_meshes(tmp_path):
    meshio = pytest.importorskip("meshio")
    mesh = meshio.Mesh(
        [[0, 0, 0], [3, 0, 0], [0, 3, 0], [3, 3, 0.0]],
        [("triangle", [[0, 1, 2]]), ("quad", [[0, 1, 3, 2]])],
    )
    mesh = xv.to_mesh(xv.random_field(MODEL, mesh, seed=1), mesh)
    xv.to_mesh(
        xv.random_field(MODEL, xv.mesh_target(mesh, "centroids"), members=2, seed=1), mesh
    ).write(tmp_path / "out.vtu")
    stored, grid = (
        meshio.read(tmp_path / "out.vtu"),
        xv.random_field(MODEL, xv.grid([(0, 3), (0, 3)], 0.5), members=2, seed=1),
    )
    assert stored.point_data["value"][1] == pytest.approx(grid.sel(member=0, x=3, y=0))
    np.testing.assert_allclose(
        np.ravel(stored.cell_data["value_member1"]),
        [grid.sel(member=1, x=at, y=at) for at in (1, 1.5)],
    )


def test_field_transforms_keep_the_attributes_of_coordinates(rng):
    field = xr.DataArray(rng.normal(size=9), {"x": ("x", np.arange(9.0), {"units": "km"})})
    assert xv.field_transforms.zinn_harvey(field).x.units == "km"
