"""Slow, plain answers that share no code with the package."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

EARTH = 6371.0


def points(rng, count, steps=None, gaps=0.0, ndim=2, extent=100.0):
    """``z`` at scattered points; over (point, time) if there are steps."""
    values = rng.normal(size=(count,) if steps is None else (count, steps))
    values[rng.random(values.shape) < gaps] = np.nan
    coords = {name: ("point", rng.random(count) * extent) for name in "xyz"[:ndim]}
    if steps is not None:
        coords["time"] = np.arange(steps)
    return xr.Dataset({"v": (("point", "time")[: values.ndim], values)}, coords)


def on_globe(rng, count, **options):
    data = points(rng, count, **options).drop_vars(["x", "y"])
    latitudes = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    return data.assign_coords(
        lon=("point", rng.uniform(-180, 180, count)), lat=("point", latitudes)
    )


def rows(data):
    names = [name for name in ("lon", "lat", "x", "y", "z") if name in data.coords]
    return np.column_stack([data[name].values for name in names])


def haversine(first, second):
    (lon1, lat1), (lon2, lat2) = np.radians(first).T[..., None], np.radians(second).T
    half = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * EARTH * np.arcsin(np.sqrt(np.minimum(half, 1)))


def chords(first, second):
    return 2 * EARTH * np.sin(haversine(first, second) / (2 * EARTH))


def qn(signed):
    gaps = np.sort(np.abs(signed[:, None] - signed)[np.triu_indices(len(signed), 1)])
    half = len(signed) // 2 + 1
    return (2.2191 * gaps[half * (half - 1) // 2 - 1]) ** 2 / 2 if len(gaps) else np.nan


ESTIMATORS = {
    "matheron": lambda d: np.mean(d**2) / 2,
    "cressie": lambda d: (
        np.mean(np.abs(d) ** 0.5) ** 4 / (0.457 + 0.494 / len(d) + 0.045 / len(d) ** 2) / 2
    ),
    "madogram": lambda d: np.mean(np.abs(d)) / 2,
    "dowd": lambda d: 1.099 * np.median(np.abs(d)) ** 2,
    "percentile": lambda d: np.median(np.abs(d)),
    "minmax": lambda d: np.ptp(np.abs(d)) / np.mean(np.abs(d)),
    "genton": qn,
}


def variogram(places, values, edges, estimator="matheron", distance=cdist, keep=None):
    """(semivariance, pairs, distance), pooled over the columns of `values`."""
    order = np.lexsort(places.T[::-1])  # so that each pair runs eastwards
    places, values = places[order], values.reshape(len(places), -1)[order]
    i, j = np.triu_indices(len(places), 1)
    if keep is not None:
        chosen = keep(places[i], places[j])
        i, j = i[chosen], j[chosen]
    return binned(distance(places, places)[i, j], values[j] - values[i], edges, estimator)


def binned(lags, increments, edges, estimator="matheron"):
    lags = np.broadcast_to(lags[:, None], increments.shape)
    result = np.full((3, len(edges) - 1), np.nan)
    for k in range(len(edges) - 1):
        above = lags > edges[k] + 1e-9 if edges[k] or k else True
        inside = above & (lags <= edges[k + 1] + 1e-9) & ~np.isnan(increments)
        result[1, k] = inside.sum()
        if inside.any():
            result[0, k], result[2, k] = (
                ESTIMATORS[estimator](increments[inside]),
                lags[inside].mean(),
            )
    return result


def assert_variogram(found, expected, distance_rtol=1e-9):
    np.testing.assert_array_equal(found["pairs"], expected[1])
    np.testing.assert_allclose(found["semivariance"], expected[0], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found["distance"], expected[2], rtol=distance_rtol, atol=1e-9)


def solve(among, towards, prior, values, drift, target_drift):
    """The textbook system, by a dense solve: (prediction, variance, weights)."""
    terms = drift.shape[1]
    matrix = np.block([[among, drift], [drift.T, np.zeros((terms, terms))]])
    right = np.vstack([towards, target_drift.T])
    solution = np.linalg.solve(matrix, right)
    return (
        values @ solution[: len(values)],
        prior - (solution * right).sum(axis=0),
        solution[: len(values)],
    )


def krige(
    places,
    values,
    targets,
    gamma,
    *,
    count=None,
    radius=np.inf,
    drift=None,
    mean=None,
    sill=0.0,
    errors=0.0,
    distance=cdist,
):
    """(prediction, variance) for each target, from its own nearest valid observations."""
    errors = np.broadcast_to(errors, len(values))
    result = np.full((2, len(targets)), np.nan)
    for index, target in enumerate(targets):
        lags = distance(places, target[None])[:, 0]
        order = np.argsort(lags, kind="stable")
        near = order[~np.isnan(values[order]) & (lags[order] <= radius)][:count]
        if not len(near):
            continue
        own, wanted = (np.ones((size, int(mean is None))) for size in (len(near), 1))
        if drift is not None:
            own, wanted = np.hstack([own, drift[0][near]]), np.hstack([wanted, drift[1][[index]]])
        among = sill - gamma(distance(places[near], places[near])) + np.diag(errors[near])
        found = solve(
            among, sill - gamma(lags[near, None]), sill, values[near] - (mean or 0), own, wanted
        )
        result[:, index] = found[0][0] + (mean or 0), found[1][0]
    return result


def exponential(scale, psill=1.0, nugget=0.0):
    return lambda h: psill * (1 - np.exp(-h / scale)) + nugget * (h > 1e-9)


def assert_kriged(found, expected, name="v", atol=1e-9):
    np.testing.assert_allclose(found[name].values.ravel(), expected[0], rtol=1e-8, atol=atol)
    np.testing.assert_allclose(
        found[f"{name}_variance"].values.ravel(), expected[1], rtol=1e-8, atol=atol
    )


def gaussian_field(rng, places, covariance, size=None):
    factor = np.linalg.cholesky(covariance(cdist(places, places)) + 1e-10 * np.eye(len(places)))
    return factor @ rng.normal(size=(len(places),) if size is None else (len(places), size))


def cartesian(places):
    lon, lat = np.radians(places[:, :2]).T
    return EARTH * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def ellipsoids(places, on_sphere, scale, ratio=1.0, azimuth=0.0, vertical_ratio=1.0):
    """Embedded places and their matrices Σ. A third column of `places` is vertical."""
    count, turn = len(places), np.radians(azimuth) + np.zeros(len(places))
    flat, (east, north) = places[:, :2], np.eye(2)[:, None]
    if on_sphere:
        flat, lon = cartesian(places), np.radians(places[:, 0])
        east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
        north = np.cross(flat / EARTH, east)
    centres = np.hstack([flat, places[:, 2:]])
    minor = np.zeros(centres.shape)
    minor[:, : flat.shape[1]] = east * np.cos(turn)[:, None] - north * np.sin(turn)[:, None]
    shapes = np.tile(np.eye(centres.shape[1]), (count, 1, 1))
    shapes -= np.reshape(1 - np.square(ratio), (-1, 1, 1)) * minor[:, :, None] * minor[:, None]
    if places.shape[1] == 3:
        shapes[:, -1, -1] = vertical_ratio**2
    return centres, shapes * np.reshape(scale, (-1, 1, 1)) ** 2


def paciorek(centres, shapes, psill=1.0, rho=lambda u: np.exp(-u)):
    """The covariance matrix of Paciorek and Schervish (2006), term by term."""
    mean, offsets = (shapes[:, None] + shapes) / 2, centres[:, None] - centres
    squares = (offsets * np.linalg.solve(mean, offsets[..., None])[..., 0]).sum(axis=-1)
    own = np.sqrt(psill) * np.linalg.det(shapes) ** 0.25
    return np.outer(own, own) / np.sqrt(np.linalg.det(mean)) * rho(np.sqrt(squares))


def krige_matrix(matrix, values, near=None):
    """Ordinary kriging of the last rows of a covariance matrix from the first, or from `near`."""
    count, found = len(values), []
    for row in range(count, len(matrix)):
        used = np.flatnonzero(~np.isnan(values)) if near is None else near(row - count)
        ones = np.ones((len(used), 1))
        found.append(
            solve(
                matrix[np.ix_(used, used)],
                matrix[used, row, None],
                matrix[row, row],
                values[used],
                ones,
                ones[:1],
            )[:2]
        )
    return np.array(found)[..., 0].T


def labelled(places, names, **variables):
    coords = {name: ("point", column) for name, column in zip(names, places.T, strict=True)}
    return xr.Dataset({k: (("point", "time")[: v.ndim], v) for k, v in variables.items()}, coords)
