"""Recurring spatial patterns: clusters of variograms, and what compressing to them loses.

Each step's variogram is a point with one coordinate for each lag. The distances between these
points have a histogram p, and a histogram q once each point is replaced by its cluster's centroid.
The entropies are -Σ p log₂ p and -Σ q log₂ q, and the information lost is Σ q log₂(q / p).
"""

import numpy as np
import scipy
import xarray as xr

from xvario.fitting.table import as_empirical
from xvario.inputs import metadata
from xvario.inputs.field import align
from xvario.models.base import Model
from xvario.models.parameter import Role, Unit
from xvario.runtime.errors import choose, positive_number, require, whole_number
from xvario.runtime.types import Array

_MOST_STEPS = 3000  # statistics of all pairs of steps use an even selection of this many
_MOST_CLASSES = 100_000


def cluster_variograms(
    variograms: xr.Dataset,
    method: str = "mean_shift",
    *,
    clusters: int | None = None,
    bandwidth: float | None = None,
    model: Model | None = None,
    resolution: float | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Cluster the variograms of many steps, with scikit-learn. A lazy input is computed.

    It finds the spatial patterns that recur. Two steps are √Σ(γ₁(h) - γ₂(h))² apart, summed over
    the lags, so `resolution` and, without a model, `bandwidth` are in units of semivariance.

    Parameters
    ----------
    variograms
        A result of `dispersion` or `estimate`, over ``lag`` and one more dimension.
    method
        ``"mean_shift"``, which finds the number of clusters, or ``"kmeans"``.
    clusters
        Their number, for k-means.
    bandwidth
        For mean shift; by default the 30th percentile of the distances between steps.
    model
        A model fitted to these variograms: its parameters are clustered instead, as the
        logarithms of sill, lengths and shapes, and the shares of the sill.
    resolution
        The class width for the entropies. By default it is the largest error that ``uncertainty``
        causes in a distance between steps, or without that follows from Sturges' rule.
    seed
        For the starts of k-means.

    Returns
    -------
    xarray.Dataset
        The input, with each step's ``membership`` (-1 if it has empty bins); each ``cluster``'s
        ``size``, ``centroid`` and ``monotone_centroid``, in order of rising level; and, in bits,
        the ``entropy`` of the distances between steps, the ``compressed_entropy`` once each is
        replaced by its centroid, and the Kullback-Leibler ``information_loss`` of that.

    References
    ----------
    Mälicke et al. (2020), Soil moisture: variable in space but redundant in time, HESS 24.
    Comaniciu and Meer (2002), Mean shift, IEEE Trans. Pattern Anal. Mach. Intell. 24, 603-619.

    Examples
    --------
    >>> import xvario as xv
    >>> network = xv.datasets.sensor_network(stations=20, days=12)
    >>> windows = xv.dispersion(network, "pm10", window=4)
    >>> xv.cluster_variograms(windows, "kmeans", clusters=2).centroid.shape
    (2, 10)
    """
    method, data = choose("method", method, ("mean_shift", "kmeans")), as_empirical(variograms)
    if data["semivariance"].ndim != 2 or "lag" not in data.dims:
        raise ValueError(
            "This needs variograms over lag and one more dimension, not "
            f"{data['semivariance'].dims}."
        )
    data = data.transpose(..., "lag")
    dim, table = data["semivariance"].dims[0], data["semivariance"].values
    lags = ~np.isnan(table).all(axis=0)
    features = table[:, lags] if model is None else _parameters(model, data)
    usable = ~np.isnan(table[:, lags]).any(axis=1) & ~np.isnan(features).any(axis=1)
    if usable.sum() < 2:
        raise ValueError("Fewer than two steps have pairs in every bin. Use fewer or uniform bins.")
    curves = table[usable][:, lags]
    labels, centres = _cluster(features[usable], method, clusters, bandwidth, seed)
    used, labels = np.unique(labels, return_inverse=True)
    if model is None:
        centres = centres[used]
    else:
        centres = np.array([curves[labels == k].mean(axis=0) for k in range(len(used))])
    order = np.argsort(centres.mean(axis=1))
    labels, centres = order.argsort()[labels], centres[order]
    membership, centroids = np.full(len(table), -1), np.full((2, len(centres), len(lags)), np.nan)
    membership[usable] = labels
    centroids[..., lags] = centres, [scipy.optimize.isotonic_regression(each).x for each in centres]
    errors = data["uncertainty"].values[usable][:, lags] if "uncertainty" in data else None
    bits, resolution = _compression(curves, centres[labels], errors, resolution)
    attrs = data["semivariance"].attrs
    added = {
        "membership": (dim, membership),
        "size": ("cluster", np.bincount(labels)),
        "centroid": (("cluster", "lag"), centroids[0], attrs),
        "monotone_centroid": (("cluster", "lag"), centroids[1], attrs),
        **{name: ((), value, {"units": "bit"}) for name, value in bits.items()},
    }
    recorded = metadata.storable({"clustering": method, "resolution": resolution})
    return data.assign(added).assign_coords(cluster=np.arange(len(centres))).assign_attrs(recorded)


def _parameters(model: Model, data: xr.Dataset) -> Array:
    dim = data["semivariance"].dims[0]
    if set(model.sizes) != {dim}:
        raise ValueError(
            f"model must have parameters over {dim!r}: pass variograms.vario.fit(...)."
        )
    model = model._map_labelled(lambda value: align(value, data, "The model"))
    sill = model.sill.where(model.sill > 0) if model.is_bounded else 1.0
    columns = [np.log(sill)] * model.is_bounded
    records = {each.key: each for each in model._records()}
    for key, value in model._labelled().items():
        if records[key].role is Role.AZIMUTH:  # an axis: it repeats after 180°
            columns += [np.cos(np.radians(2 * value)), np.sin(np.radians(2 * value))]
        elif records[key].unit is Unit.VARIANCE and model.is_bounded:
            columns.append(value / sill)
        else:
            columns.append(np.log(value.where(value > 0)))
    return np.column_stack(columns)


def _some(rows: Array) -> Array:
    return rows[:: -(-len(rows) // _MOST_STEPS)]


def _cluster(
    features: Array, method: str, clusters: int | None, bandwidth: float | None, seed: int
) -> tuple[Array, Array]:
    algorithms = require("sklearn.cluster", "learn")
    is_kmeans = method == "kmeans"
    if is_kmeans != (clusters is not None) or (is_kmeans and bandwidth is not None):
        raise ValueError("k-means needs clusters=; mean shift finds their number from bandwidth=.")
    if is_kmeans:
        count = whole_number("clusters", clusters)
        found = algorithms.KMeans(count, n_init=10, random_state=seed).fit(features)
    else:
        usual = float(np.percentile(scipy.spatial.distance.pdist(_some(features)), 30)) or 1e-300
        width = usual if bandwidth is None else positive_number("bandwidth", bandwidth)
        seeds = features[:: 1 + len(features) // 500]
        found = algorithms.MeanShift(bandwidth=width, seeds=seeds).fit(features)
    return found.labels_, found.cluster_centers_


def _compression(
    curves: Array, compressed: Array, errors: Array | None, resolution: float | None
) -> tuple[dict[str, float], float]:
    before, after = (scipy.spatial.distance.pdist(_some(each)) for each in (curves, compressed))
    if resolution is None and errors is not None:
        resolution = _largest_distance_error(_some(curves), _some(errors)) or None
    if resolution is None:
        resolution = float(before.max() / np.ceil(np.log2(len(before)) + 1)) or 1.0
    classes = int(max(before.max(), after.max()) / positive_number("resolution", resolution)) + 1
    if classes > _MOST_CLASSES:
        raise ValueError(
            f"resolution={resolution:g} makes {classes:,} classes. Give a coarser one."
        )
    original, reduced = (
        np.bincount((each / resolution).astype(int), minlength=classes) for each in (before, after)
    )
    bits = {
        "entropy": scipy.stats.entropy(original, base=2),
        "compressed_entropy": scipy.stats.entropy(reduced, base=2),
        "information_loss": scipy.stats.entropy(reduced, original, base=2),
    }
    return bits, resolution


def _largest_distance_error(curves: Array, errors: Array) -> float:
    """First-order propagation into the Euclidean distance, over all pairs of steps."""
    largest = 0.0
    for curve, error in zip(curves, errors, strict=True):
        squares = (curves - curve) ** 2
        total = squares.sum(axis=1)
        variances = (squares * (errors**2 + error**2)).sum(axis=1) / np.where(total > 0, total, 1.0)
        largest = max(largest, variances.max())
    return float(np.sqrt(largest))
