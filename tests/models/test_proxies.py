"""Mean covariances of large or many shapes, against the double sum over their nodes."""

import numpy as np
import pytest
import scipy

import xvario as xv
from xvario.geometry.footprints import Outlines
from xvario.geometry.separation import Pairs, Ruler
from xvario.geometry.space import Plane
from xvario.models.covariance import Covariance

shapely = pytest.importorskip("shapely")

PLANE = Plane(("x", "y"))
RULER = Ruler(space=PLANE, origin=np.zeros(2))
MODELS = {
    "exponential": (xv.Exponential(scale=6), lambda h: np.exp(-h / 6)),
    "spherical": (xv.Spherical(range=5), lambda h: np.where(h < 5, 1 - 0.3 * h + h**3 / 250, 0)),
}


def outlines(shapes, spacing):
    anchors = shapely.get_coordinates(shapely.centroid(shapes))
    spacings = np.full(len(shapes), spacing)
    return Outlines(space=PLANE, shapes=np.array(shapes), anchors=anchors, spacings=spacings)


@pytest.mark.parametrize("name", MODELS)
def test_a_large_shape(rng, name):
    model, of_lag = MODELS[name]
    shape = outlines([shapely.Polygon([(0, 0), (10, 1), (4, 4), (2, 9)])], 0.1)
    nodes = shape.about(shape.anchors)
    assert len(nodes.points) > 3000
    sites = rng.uniform(-3, 12, (50, 2))
    covariance = Covariance.of(model, RULER, wanted=shape)
    towards = of_lag(scipy.spatial.distance.cdist(sites, nodes.points)) @ nodes.weights
    among_nodes = of_lag(scipy.spatial.distance.cdist(nodes.points, nodes.points))
    np.testing.assert_allclose(
        covariance.towards(Pairs(RULER, sites, shape.anchors))[:, 0], towards, atol=1e-5
    )
    np.testing.assert_allclose(
        covariance.within(Pairs(RULER, shape.anchors, shape.anchors)),
        nodes.weights @ among_nodes @ nodes.weights,
        atol=1e-5,
    )


@pytest.mark.parametrize("name", MODELS)
def test_many_shapes_in_any_order(rng, name):
    model, of_lag = MODELS[name]
    corners = rng.uniform(0, 15, (70, 1, 2)) + rng.uniform(0, 1.5, (70, 3, 2))
    shapes = outlines(shapely.polygons(corners), 0.2)
    nodes = shapes.about(shapes.anchors)
    shares = np.eye(70).repeat(nodes.counts, axis=1) * nodes.weights
    expected = shares @ of_lag(scipy.spatial.distance.cdist(nodes.points, nodes.points)) @ shares.T
    among = Covariance.of(model, RULER, observed=shapes).among
    error = 1e-4 if name == "spherical" else 1e-5  # a polynomial fits the bend at its range worse
    for count in (20, 70):  # the second time, some pairs are remembered
        chosen = rng.permutation(70)[:count]
        means = among(Pairs(RULER, shapes.anchors[chosen], shapes.anchors[chosen]))
        np.testing.assert_allclose(means, expected[np.ix_(chosen, chosen)], atol=error)
