"""Transforms that give a Gaussian field another distribution. All are lazy.

If z is normal with mean μ and variance σ², then u = Φ((z - μ) / σ) is uniform on (0, 1), and
F⁻¹(u) has the distribution F. A rising map keeps the pattern, but changes the variogram.

Those that need the field's `mean` and `variance` take them from the field, member by member,
unless they are given. Give the model's (0 and its sill) to make each cell independent of the rest.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.field import elementwise
from xvario.inputs.metadata import without_statistics
from xvario.inputs.summaries import second_pass
from xvario.runtime.chunks import without_empty_chunks
from xvario.runtime.errors import choose
from xvario.runtime.query_planning import refuse_query_planning_for
from xvario.runtime.types import Array
from xvario.transforms.normalizers import BoxCox

__all__ = [
    "arcsine",
    "binary",
    "box_cox",
    "discrete",
    "force_moments",
    "lognormal",
    "u_quadratic",
    "uniform",
    "zinn_harvey",
]

_Value: TypeAlias = float | xr.DataArray

# Each index of these dimensions is a field of its own, with its own mean and variance.
_SEPARATE_FIELDS = ("member", "component", "variable", "model")

# Probabilities are kept within these limits, whose normal scores are still finite.
_PROBABILITY_LIMITS = (1e-300, 1 - 1e-16)

# Half the distance between a distribution's limits, in its standard deviations.
_ARCSINE_HALF_WIDTH = 2**0.5
_U_QUADRATIC_HALF_WIDTH = (5 / 3) ** 0.5


def _with_moments(
    field: xr.DataArray, mean: _Value | None, variance: _Value | None
) -> tuple[xr.DataArray, _Value, _Value]:
    """Return the field, its mean and its standard deviation, measuring those that are not given.

    Go on with the field that is returned. If it is large and lazy, it is read again once the
    moments are known, where the original would be held in memory until then.
    """
    refuse_query_planning_for(field)
    dims = [dim for dim in field.dims if dim not in _SEPARATE_FIELDS]
    field = field.copy(deep=False, data=without_empty_chunks(field.data))
    summaries = []
    if mean is None:
        summaries.append(field.mean(dims))
    if variance is None:
        summaries.append(field.std(dims))
    (field,), measured = second_pass([field], summaries)
    centre = measured[0] if mean is None else mean
    deviation = measured[-1] if variance is None else _standard_deviation(variance)
    return field, centre, deviation


def _standard_deviation(variance: _Value) -> _Value:
    if not np.all(variance > 0):
        raise ValueError(f"variance={variance!r} must be positive.")
    return variance**0.5


def _labelled_like(result: xr.DataArray, field: xr.DataArray, transform: str) -> xr.DataArray:
    """Give a result the field's labels, without its units and statistics, and note the step."""
    result = result.transpose(*field.dims, ...).rename(field.name).assign_coords(field.coords)
    result.attrs = {
        key: value for key, value in without_statistics(field.attrs).items() if key != "units"
    }
    earlier = field.attrs.get("field_transform")
    result.attrs["field_transform"] = f"{earlier}, {transform}" if earlier else transform
    return result


def _normal_probability(field: xr.DataArray, centre: _Value, deviation: _Value) -> xr.DataArray:
    """Compute u = Φ((z - μ) / σ), which is uniform on (0, 1) for a Gaussian field."""
    return elementwise(scipy.special.ndtr, (field - centre) / deviation)


def binary(
    field: xr.DataArray, threshold: _Value | None = None, lower: _Value = 0.0, upper: _Value = 1.0
) -> xr.DataArray:
    """Split a field into two facies: `lower` where z ≤ threshold, and `upper` elsewhere.

    Parameters
    ----------
    field : DataArray
        The Gaussian field z, as `random_field` returns it.
    threshold : float or DataArray, optional
        In the field's units; by default the mean of each member.
    lower, upper : float or DataArray
        The two values of the result.

    Returns
    -------
    DataArray
        Over the field's dimensions, without ``units``. It is lazy if the field is.

    References
    ----------
    Müller, Schüler, Zech and Heße, GSTools v1.3: A toolbox for geostatistical modelling in Python.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> field = xr.DataArray([-1.0, 0.0, 1.0], dims="x")
    >>> xv.field_transforms.binary(field).values.round(2)
    array([0., 0., 1.])
    """
    field, threshold, _ = _with_moments(field, mean=threshold, variance=1.0)
    classes = xr.where(field > threshold, upper, lower).where(field.notnull())
    return _labelled_like(classes, field, "binary")


def discrete(
    field: xr.DataArray,
    values: Sequence[float],
    thresholds: str | Sequence[float] = "arithmetic",
    *,
    mean: _Value | None = None,
    variance: _Value | None = None,
) -> xr.DataArray:
    """Split a field into classes: the value vₖ where tₖ₋₁ < z ≤ tₖ.

    Parameters
    ----------
    field : DataArray
        The Gaussian field z, as `random_field` returns it.
    values : sequence of float
        The value v of each class.
    thresholds : {"arithmetic", "equal"} or sequence of float
        The limits t: halfway between the sorted values, such that the classes are equally likely,
        or given in the field's units, increasing and one fewer than the values.
    mean, variance : float or DataArray, optional
        μ and σ² of `field`, in its units and their square; by default those of each member.

    Returns
    -------
    DataArray
        Over the field's dimensions, without ``units``. It is lazy if the field is.

    References
    ----------
    Müller, Schüler, Zech and Heße, GSTools v1.3: A toolbox for geostatistical modelling in Python.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> field = xr.DataArray([-1.0, 0.0, 1.0], dims="x")
    >>> xv.field_transforms.discrete(field, [1, 2, 5], [-0.5, 0.5]).values.round(2)
    array([1., 2., 5.])
    """
    levels = np.asarray(values, dtype=np.float64)
    compared = field
    if not isinstance(thresholds, str):
        edges = np.asarray(thresholds, dtype=np.float64)
    elif choose("thresholds", thresholds, ("arithmetic", "equal")) == "arithmetic":
        levels = np.sort(levels)
        edges = (levels[1:] + levels[:-1]) / 2
    else:  # equally likely classes are equally wide in probability
        edges = np.arange(1, len(levels)) / len(levels)
        compared = _normal_probability(*_with_moments(field, mean, variance))
    requirement = f"{len(levels)} values need {len(levels) - 1} increasing thresholds"
    if len(edges) != len(levels) - 1:
        raise ValueError(f"{requirement}, but there are {len(edges)}.")
    if (np.diff(edges) <= 0).any():
        raise ValueError(f"{requirement}, but {edges.tolist()} do not increase.")
    classes = elementwise(_classify, compared, edges=edges, levels=levels)
    return _labelled_like(classes, field, "discrete")


def _classify(values: Array, edges: Array, levels: Array) -> Array:
    """Replace each value by the level of the class that it falls in, and keep NaN."""
    return np.where(np.isnan(values), np.nan, levels[np.searchsorted(edges, values)])


def box_cox(field: xr.DataArray, lmbda: float, shift: float = 0.0) -> xr.DataArray:
    """Skew a field by the inverse of `BoxCox`: (1 + λz)^(1/λ) - shift.

    Parameters
    ----------
    field : DataArray
        The Gaussian field z, as `random_field` returns it.
    lmbda : float
        The exponent λ. At 0 the result is lognormal.
    shift : float
        In the result's units.

    Returns
    -------
    DataArray
        Over the field's dimensions, without ``units``. It is lazy if the field is.

    References
    ----------
    Box and Cox (1964), An analysis of transformations, J. R. Stat. Soc. B 26, 211-243.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> field = xr.DataArray([-1.0, 0.0, 1.0], dims="x")
    >>> xv.field_transforms.box_cox(field, 0.5).values.round(2)
    array([0.25, 1.  , 2.25])
    """
    return _labelled_like(elementwise(BoxCox(lmbda, shift).inverse, field), field, "box_cox")


def lognormal(field: xr.DataArray) -> xr.DataArray:
    """Make a field positive and skewed: exp(z), whose mean is exp(μ + σ²/2).

    Parameters
    ----------
    field : DataArray
        The Gaussian field z, as `random_field` returns it.

    Returns
    -------
    DataArray
        Over the field's dimensions, without ``units``. It is lazy if the field is.

    References
    ----------
    Müller, Schüler, Zech and Heße, GSTools v1.3: A toolbox for geostatistical modelling in Python.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> field = xr.DataArray([-1.0, 0.0, 1.0], dims="x")
    >>> xv.field_transforms.lognormal(field).values.round(2)
    array([0.37, 1.  , 2.72])
    """
    return _labelled_like(cast(xr.DataArray, np.exp(field)), field, "lognormal")


def zinn_harvey(
    field: xr.DataArray,
    connected: str = "high",
    *,
    mean: _Value | None = None,
    variance: _Value | None = None,
) -> xr.DataArray:
    """Connect the high or the low values, and keep the normal distribution.

    A Gaussian field is best connected near its mean. The map μ ± σ Φ⁻¹(2 - 2Φ(abs(z - μ) / σ))
    makes those values the highest (+) or the lowest (-). It shortens the correlation length.

    Parameters
    ----------
    field : DataArray
        The Gaussian field z, as `random_field` returns it.
    connected : {"high", "low"}
        Which values form channels.
    mean, variance : float or DataArray, optional
        μ and σ² of `field`, in its units and their square; by default those of each member.

    Returns
    -------
    DataArray
        Over the field's dimensions, without ``units``. It is lazy if the field is.

    References
    ----------
    Zinn and Harvey (2003), When good statistical models of aquifer heterogeneity go bad.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> field = xr.DataArray([-1.0, 0.0, 1.0], dims="x")
    >>> xv.field_transforms.zinn_harvey(field + 0.5, mean=0, variance=1).values.round(2)
    array([ 0.3 ,  0.3 , -1.11])
    """
    sign = 1 if choose("connected", connected, ("high", "low")) == "high" else -1
    field, centre, deviation = _with_moments(field, mean, variance)
    # The chance of lying further from the mean is uniform, and is highest at the mean.
    further_out = elementwise(scipy.special.erfc, abs(field - centre) / (deviation * np.sqrt(2)))
    scores = elementwise(scipy.special.ndtri, further_out.clip(*_PROBABILITY_LIMITS))
    return _labelled_like(centre + sign * deviation * scores, field, "zinn_harvey")


def force_moments(
    field: xr.DataArray, mean: _Value = 0.0, variance: _Value | None = 1.0
) -> xr.DataArray:
    """Give each member exactly a mean m and a variance s²: m + s (z - μ) / σ.

    Here μ and σ are the mean and the standard deviation of the member itself.

    Parameters
    ----------
    field : DataArray
        The Gaussian field z, as `random_field` returns it.
    mean, variance : float or DataArray
        The wanted m and s², in the result's units and their square.

    Returns
    -------
    DataArray
        Over the field's dimensions, without ``units``. It is lazy if the field is.

    References
    ----------
    Müller, Schüler, Zech and Heße, GSTools v1.3: A toolbox for geostatistical modelling in Python.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> field = xr.DataArray([-1.0, 0.0, 1.0], dims="x")
    >>> xv.field_transforms.force_moments(field, 10, 6).values.round(2)
    array([ 7., 10., 13.])
    """
    field, centre, deviation = _with_moments(field, mean=None, variance=None)
    wanted_deviation = deviation if variance is None else _standard_deviation(variance)
    return _labelled_like(
        (field - centre) / deviation * wanted_deviation + mean, field, "force_moments"
    )


def uniform(
    field: xr.DataArray,
    low: float = 0.0,
    high: float = 1.0,
    *,
    mean: _Value | None = None,
    variance: _Value | None = None,
) -> xr.DataArray:
    """Make a field uniform: low + (high - low) Φ((z - μ) / σ).

    Parameters
    ----------
    field : DataArray
        The Gaussian field z, as `random_field` returns it.
    low, high : float
        The limits, in the result's units.
    mean, variance : float or DataArray, optional
        μ and σ² of `field`, in its units and their square; by default those of each member.

    Returns
    -------
    DataArray
        Over the field's dimensions, without ``units``. It is lazy if the field is.

    References
    ----------
    Müller, Schüler, Zech and Heße, GSTools v1.3: A toolbox for geostatistical modelling in Python.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> field = xr.DataArray([-1.0, 0.0, 1.0], dims="x")
    >>> xv.field_transforms.uniform(field, mean=0, variance=1).values.round(2)
    array([0.16, 0.5 , 0.84])
    """
    probability = _normal_probability(*_with_moments(field, mean, variance))
    return _labelled_like(low + (high - low) * probability, field, "uniform")


def _between_limits(
    field: xr.DataArray,
    quantile: Callable[[xr.DataArray], xr.DataArray],
    half_width: float,
    *,
    low: _Value | None,
    high: _Value | None,
    mean: _Value | None,
    variance: _Value | None,
) -> xr.DataArray:
    """Give a Gaussian field a symmetric distribution between `low` and `high`.

    `quantile` maps 2u - 1, for a probability u, to the distribution's quantile on (-1, 1). A limit
    that is not given lies `half_width` standard deviations from the mean.
    """
    field, centre, deviation = _with_moments(field, mean, variance)
    if low is None:
        low = centre - half_width * deviation
    if high is None:
        high = centre + half_width * deviation
    probability = _normal_probability(field, centre, deviation)
    return quantile(2 * probability - 1) * (high - low) / 2 + (low + high) / 2


def _arcsine_quantile(centred_probability: xr.DataArray) -> xr.DataArray:
    return cast(xr.DataArray, np.sin(centred_probability * np.pi / 2))


def _u_quadratic_quantile(centred_probability: xr.DataArray) -> xr.DataArray:
    return cast(xr.DataArray, np.cbrt(centred_probability))


def arcsine(
    field: xr.DataArray,
    low: _Value | None = None,
    high: _Value | None = None,
    *,
    mean: _Value | None = None,
    variance: _Value | None = None,
) -> xr.DataArray:
    """Give a field the arcsine distribution, which has a mode at each limit.

    With u = Φ((z - μ) / σ), the result is (low + high) / 2 + (high - low) sin(π (u - ½)) / 2.

    Parameters
    ----------
    field : DataArray
        The Gaussian field z, as `random_field` returns it.
    low, high : float or DataArray, optional
        The limits; by default μ ∓ √2 σ, which keep the mean and the variance.
    mean, variance : float or DataArray, optional
        μ and σ² of `field`, in its units and their square; by default those of each member.

    Returns
    -------
    DataArray
        Over the field's dimensions, without ``units``. It is lazy if the field is.

    References
    ----------
    Müller, Schüler, Zech and Heße, GSTools v1.3: A toolbox for geostatistical modelling in Python.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> field = xr.DataArray([-1.0, 0.0, 1.0], dims="x")
    >>> xv.field_transforms.arcsine(field, 0, 1, mean=0, variance=1).values.round(2)
    array([0.06, 0.5 , 0.94])
    """
    result = _between_limits(
        field,
        _arcsine_quantile,
        _ARCSINE_HALF_WIDTH,
        low=low,
        high=high,
        mean=mean,
        variance=variance,
    )
    return _labelled_like(result, field, "arcsine")


def u_quadratic(
    field: xr.DataArray,
    low: _Value | None = None,
    high: _Value | None = None,
    *,
    mean: _Value | None = None,
    variance: _Value | None = None,
) -> xr.DataArray:
    """Give a field the U-quadratic distribution, whose density is 0 midway between its limits.

    With u = Φ((z - μ) / σ), the result is (low + high) / 2 + (high - low) ∛(2u - 1) / 2.

    Parameters
    ----------
    field : DataArray
        The Gaussian field z, as `random_field` returns it.
    low, high : float or DataArray, optional
        The limits; by default μ ∓ √(5/3) σ, which keep the mean and the variance.
    mean, variance : float or DataArray, optional
        μ and σ² of `field`, in its units and their square; by default those of each member.

    Returns
    -------
    DataArray
        Over the field's dimensions, without ``units``. It is lazy if the field is.

    References
    ----------
    Müller, Schüler, Zech and Heße, GSTools v1.3: A toolbox for geostatistical modelling in Python.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> field = xr.DataArray([-1.0, 0.0, 1.0], dims="x")
    >>> xv.field_transforms.u_quadratic(field, 0, 1, mean=0, variance=1).values.round(2)
    array([0.06, 0.5 , 0.94])
    """
    result = _between_limits(
        field,
        _u_quadratic_quantile,
        _U_QUADRATIC_HALF_WIDTH,
        low=low,
        high=high,
        mean=mean,
        variance=variance,
    )
    return _labelled_like(result, field, "u_quadratic")
