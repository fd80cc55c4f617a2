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
_ENTROPY_CLASSES = 15


def weight_rule(weights: WeightsLike, table: FlatVariogram) -> str:
    if not isinstance(weights, str):
        return "equal" if weights is None else "array"
    rule = choose("weights", _ALIASES.get(weights, weights), RULES)
    return rule if rule != "auto" else "equal" if table.has_time else "gstat"


def bin_weights(weights: WeightsLike, table: FlatVariogram) -> Array:
    """Over (step, class). Cressie's are those for a first round, before there is a model."""
    rule, usable = weight_rule(weights, table), table.pairs > 0
    scales = table.scales
    lag = np.hypot(table.lag, table.duration * scales.distance[1] / scales.duration[1])
    lag = (
        np.hypot(lag, table.height * scales.distance[1] / scales.height[1])
        if scales.height
        else lag
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        share = lag / lag.max(axis=1, keepdims=True)
        if rule == "array":
            found = _given(weights, table)
        elif rule == "entropy":
            found = np.maximum(_entropy(table), 0.1) ** -2.0
        else:
            found = {
                "equal": usable,
                "pairs": table.pairs,
                "cressie": table.pairs,
                "gstat": table.pairs / lag**2,
                "linear": share**-2.0,
                "sqrt": share**-1.0,
                "square": share**-4.0,
                "exp": np.exp(-2 * share**2),
            }[rule]
    found = np.where(usable, found, 0.0)
    if not (np.isfinite(found) & (found >= 0)).all() or (usable.any() and not found.any()):
        raise ValueError(
            "weights must be finite, not negative and not all zero in the bins with pairs."
        )
    return found


def _given(weights: WeightsLike, table: FlatVariogram) -> Array:
    template = table.empirical["semivariance"]
    if not isinstance(weights, xr.DataArray):
        array = np.asarray(weights, dtype=np.float64)
        if array.shape != template.shape[template.ndim - array.ndim :]:
            raise ValueError(
                f"weights has the shape {array.shape}, but the bins have {dict(template.sizes)}."
            )
        weights = xr.DataArray(array, dims=template.dims[template.ndim - array.ndim :])
    return table.flat(align(weights, table.empirical, "weights"))


def _entropy(table: FlatVariogram) -> Array:
    """The variogram's own ``entropy``, or else that of normal increments with its semivariance."""
    if "entropy" in table.empirical:
        return table.flat(table.empirical["entropy"])
    spread = np.sqrt(table.values / table.values.max(axis=1, keepdims=True))[..., None]
    edges = np.linspace(0, 4, _ENTROPY_CLASSES + 1)[1:]
    shares = np.diff(scipy.special.erf(edges / (np.sqrt(2) * spread)), prepend=0.0)
    return np.nan_to_num(scipy.special.entr(shares).sum(axis=-1) / np.log(2))
