"""Kriging as a scikit-learn regressor."""

from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.fitting.fit import fit
from xvario.fitting.templates import ModelLike
from xvario.inputs.drift import DriftLike
from xvario.kriging.krige import krige
from xvario.kriging.setup.options import NeighborsLike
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
        neighbors: NeighborsLike = None,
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

    def _as_points(self, X: Array) -> xr.Dataset:
        """Make a coordinate of each column."""
        columns = {f"x{index}": ("point", column.copy()) for index, column in enumerate(X.T)}
        return xr.Dataset(coords=columns)

    def _shared_options(self, points: xr.Dataset) -> Attrs:
        """Return the arguments that `estimate` and `krige` both take."""
        metric = "great_circle" if self.geographic else None
        return {"coords": list(points.coords), "drift": self.drift, "metric": metric}

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Keep the values `y` at the locations `X`, one to a row, and fit a model if needed."""
        places, values = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        points = self._as_points(places)
        self.data_ = points.assign(value=("point", np.array(values, dtype=np.float64)))
        if isinstance(self.model, Model):
            self.model_ = self.model
            return self

        empirical = estimate(
            self.data_,
            "value",
            bins=self.bins,
            max_lag=self.max_lag,
            **self._shared_options(points),
        )
        model = fit(empirical, self.model)
        self.model_ = model if model.sill > 0 else Nugget(float(np.var(values)))
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Predict at the locations `X`. With `return_std`, give the standard deviations too."""
        check_is_fitted(self)
        target = self._as_points(validate_data(self, X, dtype=np.float64, reset=False))
        result = krige(
            self.data_,
            "value",
            model=self.model_,
            target=target,
            neighbors=self.neighbors,
            error_variance=self.error_variance,
            variance=return_std,
            **self._shared_options(target),
        )
        predictions = result["value"].values
        if return_std:
            return predictions, np.sqrt(result["value_variance"].values)
        return predictions
