"""Recurring spatial patterns: clusters of variograms, and what compressing to them loses.

Each step's variogram is a point with one coordinate for each lag. The distances between these
points have a histogram p, and a histogram q once each point is replaced by its cluster's centroid.
The entropies are -Σ p log₂ p and -Σ q log₂ q, and the information lost is Σ q log₂(q / p).
"""

import math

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

# Statistics of all pairs of steps grow with the square, so they use an even selection of steps.
_MOST_STEPS = 3000

# A finer histogram of distances would take much memory, and have nearly all its classes empty.
_MOST_CLASSES = 100_000

# The default bandwidth of mean shift is this percentile of the distances between steps.
_BANDWIDTH_PERCENTILE = 30

# Mean shift needs a positive bandwidth, also if most steps are identical.
_SMALLEST_BANDWIDTH = 1e-300

# Mean shift climbs from at most this many steps, and k-means keeps the best of this many starts.
_MOST_SEEDS = 500
_KMEANS_STARTS = 10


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
    method = choose("method", method, ("mean_shift", "kmeans"))
    data = as_empirical(variograms)
    if data["semivariance"].ndim != 2 or "lag" not in data.dims:
        raise ValueError(
            "This needs variograms over lag and one more dimension, not "
            f"{data['semivariance'].dims}."
        )
    data = data.transpose(..., "lag")
    step_dim = data["semivariance"].dims[0]
    table = data["semivariance"].values

    # Lags that are empty at every step are left out, and then the steps that still have a gap.
    is_used_lag = ~np.isnan(table).all(axis=0)
    curves = table[:, is_used_lag]
    features = curves if model is None else _parameter_features(model, data)
    is_used_step = ~np.isnan(curves).any(axis=1) & ~np.isnan(features).any(axis=1)
    if is_used_step.sum() < 2:
        raise ValueError("Fewer than two steps have pairs in every bin. Use fewer or uniform bins.")
    curves = curves[is_used_step]
    features = features[is_used_step]

    if method == "kmeans":
        labels, centres = _kmeans(features, clusters, bandwidth, seed)
    else:
        labels, centres = _mean_shift(features, clusters, bandwidth)
    occupied, labels = np.unique(labels, return_inverse=True)
    if model is None:
        centroids = centres[occupied]
    else:  # the centres are parameters, so a centroid is the mean of its members' variograms
        centroids = np.array([curves[labels == k].mean(axis=0) for k in range(len(occupied))])
    labels, centroids = _in_order_of_level(labels, centroids)
    monotone = np.array([scipy.optimize.isotonic_regression(curve).x for curve in centroids])

    errors = None
    if "uncertainty" in data:
        errors = data["uncertainty"].values[is_used_step][:, is_used_lag]
    bits, resolution = _compression(curves, centroids[labels], errors, resolution)

    membership = np.full(len(table), -1)
    membership[is_used_step] = labels
    attrs = data["semivariance"].attrs
    added = {
        "membership": (step_dim, membership),
        "size": ("cluster", np.bincount(labels)),
        "centroid": (("cluster", "lag"), _at_all_lags(centroids, is_used_lag), attrs),
        "monotone_centroid": (("cluster", "lag"), _at_all_lags(monotone, is_used_lag), attrs),
        **{name: ((), value, {"units": "bit"}) for name, value in bits.items()},
    }
    result = data.assign(added).assign_coords(cluster=np.arange(len(centroids)))
    return result.assign_attrs(metadata.storable({"clustering": method, "resolution": resolution}))


def _in_order_of_level(labels: Array, centroids: Array) -> tuple[Array, Array]:
    """Renumber the clusters so that the mean semivariance of their centroids rises."""
    order = np.argsort(centroids.mean(axis=1))
    new_numbers = np.argsort(order)
    return new_numbers[labels], centroids[order]


def _at_all_lags(curves: Array, is_used_lag: Array) -> Array:
    """Widen curves (curve, used lag) to all lags, with NaN at those that were left out."""
    widened = np.full((len(curves), len(is_used_lag)), np.nan)
    widened[:, is_used_lag] = curves
    return widened


def _parameter_features(model: Model, data: xr.Dataset) -> Array:
    """Turn the model's parameters into features (step, feature) that have no units.

    Parts of the sill become shares of it, azimuths become points on a circle, and the sill and all
    other parameters become logarithms. A parameter that has no logarithm gives NaN.
    """
    step_dim = data["semivariance"].dims[0]
    if set(model.sizes) != {step_dim}:
        raise ValueError(
            f"model must have parameters over {step_dim!r}: pass variograms.vario.fit(...)."
        )
    model = model._map_labelled(lambda value: align(value, data, "The model"))
    features = []
    if model.is_bounded:
        sill = model.sill.where(model.sill > 0)
        features.append(np.log(sill))
    parameters = {parameter.key: parameter for parameter in model._records()}
    for key, value in model._labelled().items():
        if parameters[key].role is Role.AZIMUTH:  # an axis repeats after 180°
            angle = np.radians(2 * value)
            features += [np.cos(angle), np.sin(angle)]
        elif parameters[key].unit is Unit.VARIANCE and model.is_bounded:
            features.append(value / sill)
        else:
            features.append(np.log(value.where(value > 0)))
    return np.column_stack(features)


def _thinned(rows: Array) -> Array:
    """Select evenly spaced rows, at most `_MOST_STEPS` of them."""
    return rows[:: math.ceil(len(rows) / _MOST_STEPS)]


def _distances_between_steps(rows: Array) -> Array:
    """Compute the Euclidean distance of each pair of rows, after thinning them."""
    return scipy.spatial.distance.pdist(_thinned(rows))


def _kmeans(
    features: Array, clusters: int | None, bandwidth: float | None, seed: int
) -> tuple[Array, Array]:
    """Cluster by k-means, and return each row's label and each cluster's centre."""
    algorithms = require("sklearn.cluster", "learn")
    if clusters is None:
        raise ValueError("k-means needs clusters=, their number. Give it, or use mean shift.")
    if bandwidth is not None:
        raise ValueError("k-means needs clusters= alone. Leave out bandwidth=, or use mean shift.")
    count = whole_number("clusters", clusters)
    fitted = algorithms.KMeans(count, n_init=_KMEANS_STARTS, random_state=seed).fit(features)
    return fitted.labels_, fitted.cluster_centers_


def _mean_shift(
    features: Array, clusters: int | None, bandwidth: float | None
) -> tuple[Array, Array]:
    """Cluster by mean shift, and return each row's label and each cluster's centre."""
    algorithms = require("sklearn.cluster", "learn")
    if clusters is not None:
        raise ValueError(
            "Only k-means needs clusters=; mean shift finds their number from bandwidth=. Leave it "
            "out, or use method='kmeans'."
        )
    if bandwidth is None:
        percentile = np.percentile(_distances_between_steps(features), _BANDWIDTH_PERCENTILE)
        bandwidth = float(percentile) or _SMALLEST_BANDWIDTH
    else:
        bandwidth = positive_number("bandwidth", bandwidth)
    seeds = features[:: 1 + len(features) // _MOST_SEEDS]
    fitted = algorithms.MeanShift(bandwidth=bandwidth, seeds=seeds).fit(features)
    return fitted.labels_, fitted.cluster_centers_


def _compression(
    curves: Array, compressed: Array, errors: Array | None, resolution: float | None
) -> tuple[dict[str, float], float]:
    """Measure the information that is lost when `curves` (step, lag) are replaced by `compressed`.

    Return the entropies and the loss in bits, and the class width of their histograms. That is
    `resolution` if it is given. Otherwise it comes from the curves' standard `errors`, or failing
    that from Sturges' rule.
    """
    original_distances = _distances_between_steps(curves)
    compressed_distances = _distances_between_steps(compressed)
    if resolution is None and errors is not None:
        largest_error = _largest_distance_error(_thinned(curves), _thinned(errors))
        if largest_error > 0:
            resolution = largest_error
    if resolution is None:
        sturges_classes = np.ceil(np.log2(len(original_distances)) + 1)
        resolution = float(original_distances.max() / sturges_classes) or 1.0

    longest = max(original_distances.max(), compressed_distances.max())
    classes = int(longest / positive_number("resolution", resolution)) + 1
    if classes > _MOST_CLASSES:
        raise ValueError(
            f"resolution={resolution:g} makes {classes:,} classes. Give a coarser one."
        )
    original = np.bincount((original_distances / resolution).astype(int), minlength=classes)
    reduced = np.bincount((compressed_distances / resolution).astype(int), minlength=classes)
    bits = {
        "entropy": scipy.stats.entropy(original, base=2),
        "compressed_entropy": scipy.stats.entropy(reduced, base=2),
        "information_loss": scipy.stats.entropy(reduced, original, base=2),
    }
    return bits, resolution


def _largest_distance_error(curves: Array, errors: Array) -> float:
    """Find the largest standard error of the distance between any two of `curves` (step, lag).

    To first order, D = √Σ(a - b)² has the variance Σ (a - b)² (εa² + εb²) / D², where ε are the
    curves' `errors`.
    """
    largest_variance = 0.0
    for curve, error in zip(curves, errors, strict=True):
        squares = (curves - curve) ** 2
        squared_distances = squares.sum(axis=1)
        divisors = np.where(squared_distances > 0, squared_distances, 1.0)
        variances = (squares * (errors**2 + error**2)).sum(axis=1) / divisors
        largest_variance = max(largest_variance, variances.max())
    return float(np.sqrt(largest_variance))
