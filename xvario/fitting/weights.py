"""How much each bin counts in a fit."""

from typing import TypeAlias

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from xvario.fitting.table import FlatVariogram
from xvario.inputs.field import align
from xvario.runtime.errors import choose
from xvario.runtime.types import Array

WeightsLike: TypeAlias = str | ArrayLike | None

RULES = ("auto", "equal", "pairs", "gstat", "cressie", "linear", "sqrt", "square", "exp", "entropy")
_ALIASES = {"sq": "square", "count": "pairs", "npairs": "pairs", "none": "equal", "ols": "equal"}

# Where a variogram has no entropy of its own, absolute increments are put into this many classes,
# up to this many standard deviations of those in its highest bin.
_ENTROPY_CLASSES = 15
_ENTROPY_SPAN = 4
_LEAST_ENTROPY = 0.1  # bits, so that no bin's weight is infinite


def weight_rule(weights: WeightsLike, table: FlatVariogram) -> str:
    """Name the rule that the argument `weights` stands for: one of `RULES`, or ``"array"``."""
    if weights is None:
        return "equal"
    if not isinstance(weights, str):
        return "array"
    rule = choose("weights", _ALIASES.get(weights, weights), RULES)
    if rule == "auto":
        return "equal" if table.has_time else "gstat"
    return rule


def bin_weights(weights: WeightsLike, table: FlatVariogram) -> Array:
    """Compute the weights over (step, class). A class without pairs gets 0.

    Cressie's weights need a model, so they start as the pair counts, and the fit revises them.
    """
    rule = weight_rule(weights, table)
    has_pairs = table.pairs > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        unmasked = _from_array(weights, table) if rule == "array" else _from_rule(rule, table)
    result = np.where(has_pairs, unmasked, 0.0)
    if not np.isfinite(result).all():
        raise ValueError("weights must be finite in the bins with pairs.")
    if (result < 0).any():
        raise ValueError("weights must not be negative in the bins with pairs.")
    if has_pairs.any() and not result.any():
        raise ValueError("weights must not be all zero in the bins with pairs.")
    return result


def _from_rule(rule: str, table: FlatVariogram) -> Array:
    """Compute the weights of a named rule. They multiply the squared errors."""
    if rule == "entropy":
        return np.maximum(_entropy(table), _LEAST_ENTROPY) ** -2.0
    lag = _combined_lag(table)
    share_of_longest = lag / lag.max(axis=1, keepdims=True)
    return {
        "equal": np.ones_like(lag),
        "pairs": table.pairs,
        "cressie": table.pairs,
        "gstat": table.pairs / lag**2,
        "linear": share_of_longest**-2.0,
        "sqrt": share_of_longest**-1.0,
        "square": share_of_longest**-4.0,
        "exp": np.exp(-2 * share_of_longest**2),
    }[rule]


def _combined_lag(table: FlatVariogram) -> Array:
    """Join distance, time and height in one lag, counting the longest of each as equally far."""
    scales = table.scales
    longest_distance = scales.distance[1]
    lag = np.hypot(table.lag, table.duration * longest_distance / scales.duration[1])
    if scales.height:
        lag = np.hypot(lag, table.height * longest_distance / scales.height[1])
    return lag


def _from_array(weights: WeightsLike, table: FlatVariogram) -> Array:
    """Flatten a user's weights. A bare array runs along the variogram's last dimensions."""
    semivariance = table.empirical["semivariance"]
    if not isinstance(weights, xr.DataArray):
        array = np.asarray(weights, dtype=np.float64)
        first_axis = semivariance.ndim - array.ndim
        if array.shape != semivariance.shape[first_axis:]:
            raise ValueError(
                f"weights has the shape {array.shape}, but the bins have "
                f"{dict(semivariance.sizes)}."
            )
        weights = xr.DataArray(array, dims=semivariance.dims[first_axis:])
    return table.flat(align(weights, table.empirical, "weights"))


def _entropy(table: FlatVariogram) -> Array:
    """Return the variogram's ``entropy``, or that of normal increments with its semivariance."""
    if "entropy" in table.empirical:
        return table.flat(table.empirical["entropy"])
    relative_deviation = np.sqrt(table.values / table.values.max(axis=1, keepdims=True))
    upper_edges = np.linspace(0, _ENTROPY_SPAN, _ENTROPY_CLASSES + 1)[1:]
    share_below = scipy.special.erf(upper_edges / (np.sqrt(2) * relative_deviation[..., None]))
    share_in_class = np.diff(share_below, prepend=0.0)
    return np.nan_to_num(scipy.special.entr(share_in_class).sum(axis=-1) / np.log(2))
