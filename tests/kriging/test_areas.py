"""Means over polygons, lines and cells, against fine numerical integration."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xvario as xv
from tests import oracles

shapely, geopandas = map(pytest.importorskip, ("shapely", "geopandas"))

SHAPES = {
    "holed": shapely.Point(40, 40).buffer(18).difference(shapely.box(35, 30, 48, 44)),
    "two parts": shapely.MultiPolygon([shapely.box(5, 5, 12, 15), shapely.box(70, 80, 75, 84)]),
    "thin": shapely.LineString([(10, 20), (80, 55)]).buffer(0.15, cap_style="flat"),
    "small": shapely.Polygon([(60, 20), (66, 21), (61, 27)]),
    "line": shapely.LineString([(20, 70), (45, 90), (60, 72)]),
    "point": shapely.Point(33, 61),
}


def frame(shapes, crs=None, **columns):
    index = [*shapes] if isinstance(shapes, dict) else None
    return geopandas.GeoDataFrame(
        columns, geometry=[*shapes.values()] if index else shapes, index=index, crs=crs
    )


def fine_points(shape, count=3000):
    """Evenly spread points, by rejection from a Sobol sequence."""
    if shape.area == 0:
        along = (np.arange(600) + 0.5) / 600
        return shapely.get_coordinates(
            shape.interpolate(along, normalized=True) if shape.length else shape
        )
    found = []
    for part in shapely.get_parts(shape):
        a, b, _, d = shapely.get_coordinates(part.minimum_rotated_rectangle)[:4]
        total = int(count * part.minimum_rotated_rectangle.area / shape.area)
        lattice = np.column_stack(
            [(np.arange(total) + 0.5) / total, (np.arange(total) * 0.6180339887 + 0.5) % 1]
        )
        points = a + lattice @ [b - a, d - a]
        found.append(points[shapely.contains_xy(part, *points.T)])
    return np.vstack(found)


def mean_covariances(shapes, scale, nugget, on_sphere=False):
    nodes = [fine_points(each) for each in shapes]
    weights = [np.cos(np.radians(each[:, 1] * on_sphere)) for each in nodes]
    nodes = [oracles.cartesian(each) if on_sphere else each for each in nodes]
    matrix = np.diag([nugget * (len(each) == 1) for each in nodes])
    for i, j in zip(*np.tril_indices(len(nodes)), strict=True):
        matrix[i, j] += (
            weights[i]
            @ np.exp(-oracles.cdist(nodes[i], nodes[j]) / scale)
            @ weights[j]
            / weights[i].sum()
            / weights[j].sum()
        )
    return np.tril(matrix) + np.tril(matrix, -1).T


def assert_within_one_percent(found, expected):
    np.testing.assert_allclose(found.v, expected[0], atol=0.01)
    np.testing.assert_allclose(found.v_variance, expected[1], rtol=0.01)


@pytest.mark.parametrize(("scale", "nugget", "count"), [(40, 0.0, None), (6, 0.2, 12)])
def test_means_over_shapes(rng, scale, nugget, count):
    data = oracles.points(rng, 40, 2, gaps=0.1)
    model, target = xv.Exponential(scale=scale, nugget=nugget), frame(SHAPES)
    found = data.vario.krige(model=model, target=target, neighbors=count)
    matrix = mean_covariances(
        [*shapely.points(oracles.rows(data)), *SHAPES.values()], scale, nugget
    )
    values, centres = data.v.values[:, 1], shapely.get_coordinates(target.centroid)

    def near(row):
        """Those of the centre, or of all points of a shape that reaches beyond them."""
        sites, points = np.flatnonzero(~np.isnan(values)), fine_points(target.geometry.iloc[row])
        apart = scipy.spatial.distance.cdist([centres[row], *points], oracles.rows(data)[sites])
        extent = np.linalg.norm(points - centres[row], axis=1).max()
        is_wide = extent > np.sort(apart[0])[:count][-1]
        return sites[np.unique(np.argsort(apart[1:] if is_wide else apart[:1])[:, :count])]

    assert_within_one_percent(found.isel(time=1), oracles.krige_matrix(matrix, values, near))
    xr.testing.assert_allclose(
        data.chunk(point=7, time=1).vario.krige(model=model, target=target, neighbors=count), found
    )


@pytest.mark.parametrize("side", [30, 150])
def test_a_polygon_far_larger_than_the_range(side):
    """The distances within a square have a known density."""

    def weighted(h):
        return 2 * h * (np.pi - 4 * h + h * h) * np.exp(-h * side)

    far = xr.DataArray([1.0], {"x": ("p", [-99.0]), "y": ("p", [-99.0])}, "p", name="v")
    found = far.vario.krige(
        model=xv.Exponential(scale=1),
        mean=0,
        target=frame([shapely.box(0.3, 0.3, side + 0.3, side + 0.3)]),
    )
    np.testing.assert_allclose(found.v_variance, scipy.integrate.quad(weighted, 0, 1)[0], rtol=0.01)


def test_adjoining_polygons_add_up_and_a_drift_is_averaged(rng):
    data = oracles.points(rng, 60)
    parts = [
        shapely.Polygon([(10, 10), (70, 10), (30, 60)]),
        shapely.Polygon([(70, 10), (90, 80), (30, 60)]),
    ]
    target = frame([*parts, shapely.union_all(parts)])
    found = data.vario.krige(model=xv.Spherical(range=40), target=target).v.values
    np.testing.assert_allclose(
        np.average(found[:2], weights=shapely.area(parts)), found[2], atol=1e-3
    )
    bowl = data.assign(v=data.x**2).vario.krige(
        model=xv.Spherical(range=40), target=frame([shapely.box(0, 0, 60, 60)]), drift="quadratic"
    )
    np.testing.assert_allclose(bowl.v, 1200, rtol=1e-3)


@pytest.mark.parametrize("count", [None, 5])
def test_areas_lines_and_points_as_observations(rng, count):
    shapes = [*SHAPES.values(), shapely.box(15, 15, 65, 65)]
    data, wanted = (
        frame(shapes, v=rng.normal(size=7)),
        [shapely.box(30, 10, 70, 50), shapely.Point(50, 50)],
    )
    model, matrix = (
        xv.Exponential(scale=25, nugget=0.1),
        mean_covariances([*shapes, *wanted], 25, 0.1),
    )
    same = xv.krige(data, "v", model=model, target=data, neighbors=count)
    np.testing.assert_allclose([same.v, same.v_variance], [data.v, 0 * data.v], atol=1e-7)
    members = xv.simulate(data, "v", model=model, target=data, neighbors=count, members=2, seed=0)
    np.testing.assert_allclose(members.v, [data.v] * 2, atol=1e-6)
    assert_within_one_percent(
        xv.krige(data, "v", model=model, target=frame(wanted)),
        oracles.krige_matrix(matrix, data.v.values),
    )
    left_out = xv.cross_validate(data, "v", model=model, neighbors=count and 6).isel(feature=6)
    np.testing.assert_allclose(
        [left_out.prediction, left_out.variance],
        oracles.krige_matrix(matrix[:7, :7], data.v.values[:6])[:, 0],
        rtol=0.01,
        atol=2e-3,
    )
    with pytest.raises(ValueError, match="fit_likelihood"):
        xv.estimate(data, "v")


@pytest.mark.parametrize("neighbors", [None, 6])
def test_the_likelihood_of_areal_means(rng, neighbors):
    shapes = [*SHAPES.values(), shapely.box(15, 15, 65, 65)]
    data, model = frame(shapes, v=rng.normal(size=7)), xv.Exponential(scale=25, nugget=0.1)
    matrix = mean_covariances(shapes, 25, 0.1)
    mean = np.linalg.solve(matrix, data.v).sum() / np.linalg.inv(matrix).sum()
    found = xv.fit_likelihood(
        data, "v", model=model, fixed=["scale", "psill", "nugget"], method="ml", neighbors=neighbors
    )
    expected = scipy.stats.multivariate_normal(np.full(7, mean), matrix).logpdf(data.v)
    np.testing.assert_allclose(found.diagnostics.log_likelihood, expected, rtol=0.01)


def test_on_the_sphere_across_the_date_line_and_from_another_system(rng):
    places = (170, 55) + rng.random((25, 2)) * (20, 25)
    data = oracles.labelled(places, ("lon", "lat"), v=rng.normal(size=25))
    whole = shapely.box(174, 58, 187, 76)
    split = shapely.MultiPolygon([shapely.box(174, 58, 180, 76), shapely.box(-180, 58, -173, 76)])
    target, model = (
        frame([whole, split, shapely.box(174, 58, -173, 76)], "EPSG:4326"),
        xv.Exponential(scale=500),
    )
    expected = oracles.krige_matrix(
        mean_covariances([*shapely.points(places), whole], 500, 0.0, True), data.v.values
    )
    assert_within_one_percent(data.vario.krige(model=model, target=target), expected.repeat(3, 1))
    assert_within_one_percent(
        data.vario.krige(model=model, target=target[:1].segmentize(0.5).to_crs(3413)), expected
    )


def test_results_keep_index_and_geometry_through_a_file(rng, tmp_path):
    data = oracles.points(rng, 20, 2)
    target = frame({**SHAPES, "none": None, "empty": shapely.Polygon()}, "EPSG:32632").rename_axis(
        "name"
    )
    found = data.vario.krige(model=xv.Exponential(scale=20), target=target)
    assert found.v_status.sel(name=["none", "empty"]).all() and not found.v_status[:, :6].any()
    xv.write(found, tmp_path / "means.zarr")
    reopened = xr.open_zarr(tmp_path / "means.zarr", consolidated=False).isel(time=0)
    table = reopened.vario.to_geodataframe()
    assert table.index.equals(target.index) and table.crs == target.crs
    assert table.geometry[:6].geom_equals_exact(target.geometry[:6], 0).all()
    assert len(reopened.vario.plot()[0].collections[0].get_paths()) == 6
    bow = frame({"bow": shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])})
    with pytest.raises(ValueError, match=r"'bow' is not valid \(Self-intersection"):
        data.vario.krige(model=xv.Exponential(scale=20), target=bow)


def test_xvec_cubes_and_polygons_as_masks(rng):
    pytest.importorskip("xvec")
    polygons = [SHAPES["holed"], SHAPES["small"], SHAPES["two parts"]]
    cube = xr.DataArray(
        rng.normal(size=(3, 2)), {"basin": polygons, "time": [0, 1]}, name="v"
    ).xvec.set_geom_indexes("basin", crs=32632)
    model = xv.Exponential(scale=20)
    found = cube.vario.krige(model=model, target=cube)
    np.testing.assert_allclose(found.v.T, cube, atol=1e-7)
    assert found.vario.to_geodataframe().geometry.iloc[0] == polygons[0]
    for chunks in (None, 9):
        grid = xv.grid(frame(polygons, 32632), 2.1, chunks=chunks)
        np.testing.assert_array_equal(
            grid.mask,
            shapely.intersects_xy(
                shapely.union_all(polygons), grid.x.values, grid.y.values[:, None]
            ),
        )
    assert [grid.x[0], grid.y[0]] == [5, 5] and "32632" in grid.crs.crs_wkt
    assert cube.vario.krige(model=model, target=grid).v.count() == 2 * grid.mask.sum()


@pytest.mark.parametrize("count", [None, 9])
@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
def test_downscaling_averages_back(rng, names, count):
    fine = xr.Dataset(
        coords={names[1]: 69.75 - np.arange(20) * 0.5, names[0]: 175.25 + np.arange(24) * 0.5}
    )
    weights = np.cos(np.radians(fine.lat)) if "lat" in names else 1 + 0 * fine.y

    def coarsened(field):
        return (field * weights).coarsen(dict.fromkeys(names, 4)).sum() / (
            0 * field + weights
        ).coarsen(dict.fromkeys(names, 4)).sum()

    coarse = coarsened(xr.DataArray(rng.normal(size=(20, 24)), fine.coords, names[::-1])).rename(
        "v"
    )
    options = {
        "model": xv.Exponential(scale=150 if "lat" in names else 3, nugget=0.1),
        "target": fine,
        "support": "cell",
        "neighbors": count,
    }
    found = coarse.vario.krige(**options)
    np.testing.assert_allclose(coarsened(found.v), coarse, atol=1e-8)
    xr.testing.assert_allclose(
        coarse.chunk(2).vario.krige(
            **options | {"target": fine.assign(mask=found.v.notnull()).chunk(7)}
        ),
        found,
    )
    members = coarse.vario.simulate(**options, members=150, seed=1).v
    np.testing.assert_allclose(coarsened(members), coarse.expand_dims(member=150), atol=1e-8)
    np.testing.assert_allclose(members.var("member").mean(), found.v_variance.mean(), rtol=0.06)


def test_cell_means_onto_scattered_points(rng):
    coarse = xr.DataArray(rng.normal(size=(2, 3)), {"y": [5.0, 15], "x": [5.0, 15, 25]}, name="v")
    target = oracles.points(rng, 5, extent=20)
    cells = [shapely.box(x - 5, y - 5, x + 5, y + 5) for y in (5, 15) for x in (5, 15, 25)]
    expected = oracles.krige_matrix(
        mean_covariances([*cells, *shapely.points(oracles.rows(target))], 8, 0.0),
        coarse.values.ravel(),
    )
    assert_within_one_percent(
        coarse.vario.krige(model=xv.Exponential(scale=8), target=target, support="cell"), expected
    )


@pytest.mark.parametrize("kind", ["polygon", "block"])
def test_the_mean_of_a_lognormal_field_over_an_area(rng, kind):
    data, square = np.exp(oracles.points(rng, 30)), shapely.box(30, 30, 60, 60)
    where = (
        {"target": frame([square])}
        if kind == "polygon"
        else {"target": {"x": [45], "y": [45]}, "block": 30}
    )
    options = {
        "model": xv.Exponential(scale=20, psill=0.6),
        "transform": "log",
        "mean": 0.0,
        **where,
    }
    nodes, places = fine_points(square, 1500), oracles.rows(data)
    among, towards, within = (
        0.6 * np.exp(-oracles.cdist(a, b) / 20)
        for a, b in [(places, places), (places, nodes), (nodes, nodes)]
    )
    gain = np.linalg.solve(among, towards)
    posterior = within - towards.T @ gain
    means = np.exp(np.log(data.v.values) @ gain + posterior.diagonal() / 2)
    spread = np.sqrt(means @ np.expm1(posterior) @ means) / len(means)
    found = data.vario.krige(**options, moments=True, quantiles=[0.5]).squeeze()
    assert not found.v.chunks and found.v_quantile < found.v
    np.testing.assert_allclose([found.v, found.v_mean], means.mean(), rtol=0.01)
    np.testing.assert_allclose(found.v_std, spread, rtol=0.15)
    members = data.chunk().vario.simulate(**options, members=600, seed=0, modes=300).v.values
    np.testing.assert_allclose(
        [members.mean(), members.std()], [means.mean(), spread], atol=0.12 * spread
    )


@pytest.mark.parametrize("chunks", [None, 150])
def test_a_wide_shape_takes_neighbours_from_all_of_itself(rng, chunks):
    data = oracles.points(rng, 600, 2)
    data["v"] = (0.1 * data.v + ((data.x - 50) / 20) ** 2).where(data.v < 1)
    wide = {"basin": shapely.box(5, 5, 95, 95), "river": shapely.LineString([(2, 50), (98, 55)])}
    options = {"model": xv.Exponential(scale=20), "target": frame(wide)}
    whole = data.vario.krige(**options)
    local = (data.chunk(point=chunks) if chunks else data).vario.krige(neighbors=16, **options)
    np.testing.assert_allclose(local.v, whole.v, atol=0.03)


def test_a_polar_square_keeps_its_pole_and_the_date_line(rng):
    pyproj = pytest.importorskip("pyproj")
    places = (rng.random((200, 2)) - 0.5) * 3e6
    lon, lat = pyproj.Transformer.from_crs(3413, 4326, always_xy=True).transform(*places.T)
    data = xr.Dataset(
        {"v": ("point", places @ [1e-6, 2e-6])}, {"lon": ("point", lon), "lat": ("point", lat)}
    )
    squares = [shapely.box(-4e5, -2e5, 6e5, 8e5), shapely.box(-9e5, 5e5, -5e5, 9e5)]
    found = data.vario.krige(
        model=xv.Matern(range=5000, smoothness=1.5), target=frame(squares, 3413)
    )
    np.testing.assert_allclose(found.v, [0.1 + 0.6, -0.7 + 1.4], atol=0.02)


def test_a_shape_in_two_zones_is_refused(rng):
    zones = frame([shapely.box(0, 0, 50, 100), shapely.box(50, 0, 100, 100)])
    with pytest.raises(ValueError, match="several zones"):
        oracles.points(rng, 40).vario.krige(
            model=xv.Exponential(scale=20), target=frame([shapely.box(30, 30, 60, 60)]), zones=zones
        )
