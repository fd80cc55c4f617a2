"""Kriging as a scikit-learn regressor."""

from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.fitting.fit import fit
from xvario.fitting.templates import ModelLike
from xvario.inputs.drift import DriftLike
from xvario.kriging.krige import krige
from xvario.kriging.setup.options import Neighborhood
from xvario.models.base import Model
from xvario.models.spatial import Nugget
from xvario.runtime.errors import require
from xvario.runtime.types import Array, Attrs
from xvario.variogram.estimate import estimate
from xvario.variogram.lags.bins import BinsLike

require("sklearn", "learn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class KrigingRegressor(RegressorMixin, BaseEstimator):
    """Kriging as a scikit-learn regressor, for pipelines and parameter searches.

    The columns of X are the coordinates, and the model's lengths are in their unit. It needs the
    extra ``learn``.

    Parameters
    ----------
    model
        A model to use as it is, or what `fit` takes to fit one to the training data.
    bins, max_lag
        As for `estimate`.
    neighbors, drift, error_variance
        As for `krige`.
    geographic
        Whether X holds longitude and latitude, in degrees. Lengths are then in km.

    Attributes
    ----------
    model_ : Model
        The model that predictions use.

    References
    ----------
    Pedregosa et al. (2011), Scikit-learn: Machine Learning in Python, JMLR 12, 2825-2830.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.KrigingRegressor(xv.Power()).fit([[0], [2]], [1, 3]).predict([[0.5], [1]])
    array([1.5, 2. ])
    """

    def __init__(
        self,
        model: ModelLike = None,
        *,
        bins: BinsLike = 15,
        max_lag: float | str | None = "median",
        neighbors: int | Neighborhood | None = None,
        drift: DriftLike = None,
        error_variance: float | None = None,
        geographic: bool = False,
    ) -> None:
        self.model = model
        self.bins = bins
        self.max_lag = max_lag
        self.neighbors = neighbors
        self.drift = drift
        self.error_variance = error_variance
        self.geographic = geographic

    def _points(self, X: Array) -> tuple[xr.Dataset, Attrs]:
        names = [f"x{index}" for index in range(X.shape[1])]
        points = xr.Dataset(
            coords={name: ("point", X[:, index].copy()) for index, name in enumerate(names)}
        )
        return points, {
            "coords": names,
            "drift": self.drift,
            "metric": "great_circle" if self.geographic else None,
        }

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Keep the values `y` at the locations `X`, one to a row, and fit a model if needed."""
        places, values = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        points, options = self._points(places)
        self.data_ = points.assign(value=("point", np.array(values, dtype=np.float64)))
        if isinstance(self.model, Model):
            self.model_ = self.model
        else:
            model = fit(
                estimate(self.data_, "value", bins=self.bins, max_lag=self.max_lag, **options),
                self.model,
            )
            self.model_ = model if model.sill > 0 else Nugget(float(np.var(values)))
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The predictions; with `return_std`, their standard deviations too."""
        check_is_fitted(self)
        target, options = self._points(validate_data(self, X, dtype=np.float64, reset=False))
        options |= {
            "neighbors": self.neighbors,
            "error_variance": self.error_variance,
            "variance": return_std,
        }
        result = krige(self.data_, "value", model=self.model_, target=target, **options)
        return (
            (result["value"].values, np.sqrt(result["value_variance"].values))
            if return_std
            else result["value"].values
        )
