"""Depth, anisotropy on the sphere and parameter fields, against dense solves."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xvario as xv
from tests import oracles

REGIONS = {  # the names, the corner, the sides, and a model's scale
    "plane": (("x", "y"), (5e5, 4e6), (100, 80), 30),
    "volume": (("x", "y", "z"), (0, 0, 0), (100, 80, 10), 30),
    "date line": (("lon", "lat"), (170, -10), (20, 50), 900),
    "pole": (("lon", "lat"), (-180, 80), (360, 10), 700),
    "ocean": (("lon", "lat", "depth"), (170, 60, 0), (20, 29, 500), 900),
}
COUNT, TARGETS = 40, 9


def draw(rng, region, with_fields):
    """Places, a model, and its covariance matrix."""
    names, corner, sides, scale = REGIONS[region]
    places = corner + rng.random((COUNT + TARGETS, len(names))) * sides
    parameters = {"scale": scale, "psill": 2.0, "nugget": 0.1, "ratio": 0.3, "azimuth": 70.0}
    local = dict(parameters)
    if with_fields:
        shares = np.array(
            [[0, 0.3, 0.6, 1.0] if region == "pole" else [0.1, 0.3, 0.6, 0.9], [0.1, 0.4, 0.5, 0.9]]
        )
        nodes = np.array(corner)[:2, None] + shares * np.array(sides)[:2, None]
        inside = np.clip(places[:, :2], nodes[:, 0], nodes[:, -1])

        def at_places(table):
            return scipy.interpolate.interpn(tuple(nodes), table, inside)

        for name, value in dict(parameters).items():
            table = value * rng.uniform(0.4, 2.5, (4, 4))
            table[-1] = table[0] if region == "pole" else table[-1]
            parameters[name] = xr.DataArray(
                table, dict(zip(names, nodes, strict=False)), names[:2]
            ).T
            local[name] = at_places(table)
            if name == "azimuth":
                local[name] = np.angle(at_places(np.exp(2j * np.radians(table))), deg=True) / 2
    vertical = 0.2 if len(names) == 3 else 1.0
    turned = xv.Anisotropy(
        parameters.pop("ratio"), parameters.pop("azimuth"), vertical_ratio=vertical
    )
    shapes = oracles.ellipsoids(
        places, "lon" in names, local["scale"], local["ratio"], local["azimuth"], vertical
    )
    matrix = oracles.paciorek(*shapes, local["psill"]) + np.eye(len(places)) * local["nugget"]
    return names, places, xv.Exponential(**parameters, anisotropy=turned), matrix


@pytest.mark.parametrize("chunks", [None, 7])
@pytest.mark.parametrize("with_fields", [False, True])
@pytest.mark.parametrize("region", REGIONS)
def test_kriging_and_validation_agree_with_a_dense_solve(rng, region, with_fields, chunks):
    names, places, model, matrix = draw(rng, region, with_fields)
    values = np.where(rng.random((COUNT, 2)) < 0.15, np.nan, rng.normal(size=(COUNT, 2)))
    data, target = (
        oracles.labelled(places[:COUNT], names, v=values),
        oracles.labelled(places[COUNT:], names),
    )
    data = data.chunk(chunks) if chunks else data
    for neighbors in (None, COUNT - 1):
        options = {"model": model, "coords": names, "neighbors": neighbors}
        found, left_out = (
            data.vario.krige(target=target, **options),
            data.vario.cross_validate(**options),
        )
        for step, own in enumerate(values.T):
            oracles.assert_kriged(found.isel(time=step), oracles.krige_matrix(matrix, own))
            site = np.flatnonzero(~np.isnan(own))[3]
            order = np.r_[np.delete(np.arange(COUNT), site), site]
            expected = oracles.krige_matrix(matrix[np.ix_(order, order)], own[order[:-1]])
            got = left_out.isel(time=step, point=site)
            np.testing.assert_allclose([got.prediction, got.variance], expected[:, 0], rtol=1e-8)


@pytest.mark.parametrize("region", REGIONS)
def test_few_neighbours_are_kriged_exactly_as_their_weights_say(rng, region):
    names, places, model, matrix = draw(rng, region, with_fields=True)
    values = rng.normal(size=COUNT)
    data, target = (
        oracles.labelled(places[:COUNT], names, v=values),
        oracles.labelled(places[COUNT:], names),
    )
    options = {"model": model, "coords": names, "neighbors": 8, "target": target}
    weights = data.vario.kriging_weights(**options)
    expected = oracles.krige_matrix(matrix, values, lambda row: weights["index"].values[row])
    oracles.assert_kriged(data.vario.krige(**options), expected)
    np.testing.assert_allclose(
        (weights.weight * values[weights["index"]]).sum("neighbor"), expected[0], atol=1e-9
    )


@pytest.mark.parametrize("with_fields", [False, True])
@pytest.mark.parametrize("region", ["plane", "pole", "ocean"])
def test_random_fields_have_the_covariance(rng, region, with_fields):
    names, places, model, matrix = draw(rng, region, with_fields)
    target = oracles.labelled(places, names)
    fields = xv.random_field(model, target, members=1500, seed=1, coords=names, modes=200)
    found = np.cov(fields.transpose("point", "member"))
    error = np.sqrt((np.outer(matrix.diagonal(), matrix.diagonal()) + matrix**2) / 1500)
    assert np.sqrt(np.mean(((found - matrix) / error) ** 2)) < 1.25


def test_members_honour_the_data_and_scatter_as_kriging_says(rng):
    names, places, model, matrix = draw(rng, "date line", with_fields=True)
    values = rng.normal(size=COUNT)
    data = oracles.labelled(places[:COUNT], names, v=values)
    members = data.vario.simulate(
        model=model, target=oracles.labelled(places, names), members=800, seed=2
    ).v
    np.testing.assert_allclose(members[:, :COUNT], np.tile(values, (800, 1)), atol=1e-8)
    np.testing.assert_allclose(
        members.var("member")[COUNT:], oracles.krige_matrix(matrix, values)[1], rtol=0.2
    )


@pytest.mark.parametrize("family", [xv.Exponential, xv.Gaussian, xv.Matern, xv.Stable, xv.Rational])
@pytest.mark.parametrize("region", REGIONS)
def test_wild_fields_give_positive_definite_matrices(rng, region, family):
    from xvario.geometry.separation import Pairs
    from xvario.inputs.field import read_field
    from xvario.kriging.setup.planning import embedding_of
    from xvario.models.steps import StepParameters

    names, corner, sides, scale = REGIONS[region]
    places = corner + rng.random((120, len(names))) * sides
    nodes = {
        name: corner[i] + np.linspace(0, 0.9, 7) * sides[i] for i, name in enumerate(names[:2])
    }
    scales, sills, ratios, azimuths = (xr.DataArray(each, nodes) for each in rng.random((4, 7, 7)))
    model = family(
        scale=scale * 100 ** (scales - 0.5),
        psill=100**sills,
        anisotropy=xv.Anisotropy(0.01**ratios, 180 * azimuths),
    )
    field = read_field(oracles.labelled(places, names, v=places[:, 0]), "v", coords=names)
    embedding = embedding_of(field.locations)
    local = StepParameters.of(model, field.dataset, embedding.space, ["point"]).blank(model)
    points = embedding.rows(list(places.T), (120,))
    matrix = local._covariance(Pairs(embedding.ruler, points, points))
    assert np.linalg.eigvalsh(matrix)[0] > -1e-10 * matrix.max()


def test_a_ratio_of_one_is_the_chordal_model_and_an_azimuth_is_an_axis(rng):
    data, target = oracles.on_globe(rng, 30), oracles.on_globe(rng, 5)

    def kriged(**anisotropy):
        model = xv.Exponential(
            scale=3000, anisotropy=xv.Anisotropy(**anisotropy) if anisotropy else None
        )
        return data.vario.krige(model=model, target=target).v

    np.testing.assert_allclose(kriged(ratio=1, azimuth=40), kriged(), rtol=1e-12)
    across_north = xr.DataArray([179.99999, 0.00001], {"lat": [-60, 60]})
    np.testing.assert_allclose(
        kriged(ratio=0.3, azimuth=across_north), kriged(ratio=0.3), atol=1e-5
    )


def test_a_cube_with_time_is_kriged_onto_other_levels(rng):
    axes = {"time": [0, 1], "depth": [0.0, 20, 90], "lat": [50.0, 51, 53], "lon": [179.0, 180, 181]}
    cube, names = (
        xr.DataArray(rng.normal(size=(2, 3, 3, 3)), axes, name="v"),
        ("lon", "lat", "depth"),
    )
    target = xv.grid(cube, 1.0, levels=[10, 50], coords=names)
    model = xv.Spherical(range=200)
    with pytest.raises(ValueError, match="at most 3"):
        cube.vario.krige(model=model, target=target, coords=names)
    model = xv.Exponential(scale=200, anisotropy=xv.Anisotropy(vertical_ratio=0.3))
    found = cube.chunk(depth=1).vario.krige(model=model, target=target, coords=names)
    assert found.v.dims == ("time", "depth", "lat", "lon")
    flat = [each.stack(point=names[::-1]) for each in (cube, found)]
    places = np.vstack([np.column_stack([each[name] for name in names]) for each in flat])
    matrix = oracles.paciorek(*oracles.ellipsoids(places, True, 200, vertical_ratio=0.3))
    oracles.assert_kriged(flat[1].isel(time=1), oracles.krige_matrix(matrix, flat[0].values[1]))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (
            xv.Spherical(range=900, anisotropy=xv.Anisotropy(0.5)),
            "Exponential, Gaussian, Matern, Stable or Rational",
        ),
        (xv.Spherical(range=xr.DataArray([1.0, 2], {"lat": [0, 1]})), "Exponential, Gaussian"),
        (
            xv.Matern(scale=9, smoothness=xr.DataArray([1.0, 2], {"lat": [0, 1]})),
            "cannot change from place",
        ),
        (xv.Exponential(range=xr.DataArray([1.0, np.nan], {"lat": [0, 1]})), "has gaps"),
        (
            xv.Exponential(range=xr.DataArray([1.0, 2], {"x": [0, 1]})),
            "Give the field those coordinates",
        ),
        (xv.Exponential(range=9, anisotropy=xv.Anisotropy(vertical_ratio=2)), "third coordinate"),
    ],
)
def test_what_is_not_positive_definite_is_refused(rng, model, reason):
    data = oracles.on_globe(rng, 9)
    with pytest.raises(ValueError, match=reason):
        data.vario.krige(model=model, target=data)
