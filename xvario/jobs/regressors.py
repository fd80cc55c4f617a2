"""The scikit-learn regressors that a job may name.

A job can come from anyone. So it picks from a list and sets plain parameters, and nothing that it
names is imported or unpickled.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from xvario.runtime.errors import as_list, choose, listing, require

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


class _Listed(NamedTuple):
    """A regressor is in this `module`. One that depends on units gets standardised covariates."""

    module: str
    depends_on_units: bool


REGRESSORS = {
    "RandomForestRegressor": _Listed("sklearn.ensemble", depends_on_units=False),
    "ExtraTreesRegressor": _Listed("sklearn.ensemble", depends_on_units=False),
    "GradientBoostingRegressor": _Listed("sklearn.ensemble", depends_on_units=False),
    "HistGradientBoostingRegressor": _Listed("sklearn.ensemble", depends_on_units=False),
    "DecisionTreeRegressor": _Listed("sklearn.tree", depends_on_units=False),
    "LinearRegression": _Listed("sklearn.linear_model", depends_on_units=False),
    "Ridge": _Listed("sklearn.linear_model", depends_on_units=True),
    "RidgeCV": _Listed("sklearn.linear_model", depends_on_units=True),
    "Lasso": _Listed("sklearn.linear_model", depends_on_units=True),
    "LassoCV": _Listed("sklearn.linear_model", depends_on_units=True),
    "ElasticNet": _Listed("sklearn.linear_model", depends_on_units=True),
    "BayesianRidge": _Listed("sklearn.linear_model", depends_on_units=True),
    "KNeighborsRegressor": _Listed("sklearn.neighbors", depends_on_units=True),
    "SVR": _Listed("sklearn.svm", depends_on_units=True),
}

# These say how a fit runs, which is for the machine's operator to decide.
_NOT_FOR_JOBS = {"n_jobs", "verbose", "cache_size"}


def listed_regressor(name: object, parameters: object) -> "BaseEstimator":
    """Build the regressor of this name. Its parameters are numbers, words, booleans or lists."""
    name = choose("regressor", name, REGRESSORS)
    listed = REGRESSORS[name]
    regressor = getattr(require(listed.module, "learn"), name)()
    if not isinstance(parameters, Mapping):
        raise ValueError(f"The parameters of {name} must be a table, as in {{max_depth = 8}}.")
    allowed = set(regressor.get_params()) - _NOT_FOR_JOBS
    for key, value in parameters.items():
        if key not in allowed:
            raise ValueError(
                f"A job cannot set {key!r} of {name}. It can set {listing(sorted(allowed))}."
            )
        if not all(isinstance(entry, int | float | str) for entry in as_list(value)):
            raise ValueError(f"{key} of {name} must be a number, a word, a boolean or a list.")
    regressor.set_params(**parameters)
    if not listed.depends_on_units:
        return regressor
    scaler = require("sklearn.preprocessing", "learn").StandardScaler()
    return require("sklearn.pipeline", "learn").make_pipeline(scaler, regressor)
