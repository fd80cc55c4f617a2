"""A trend that a scikit-learn regressor learns from covariates.

This is regression kriging with any regressor (Hengl et al. 2018). The residuals are out of fold, as
`regressors` explains. So they hold the regressor's error at a new site, and a model that is fitted
to them puts that error into the kriging variance.
"""

import re
import sys
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xvario.geometry.space import Ranges, Space
from xvario.inputs.classes import ClassIndicator, classes_in, is_categorical
from xvario.inputs.coordinates import Locations, bounds_names
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import Field, elementwise
from xvario.inputs.roles import is_horizontal
from xvario.inputs.target import Target
from xvario.latent.regressors import FOLDS, FoldRegressors, seeded_clone
from xvario.latent.terms import MeanTerm, TermReader
from xvario.latent.training import training_sample
from xvario.latent.trend import FittedTrend, Trend
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing, require, warn, whole_number
from xvario.runtime.types import Array, Attrs

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

# On more values than this, the copies of a default random forest take over a gigabyte together.
_DEFAULT_SAMPLE = 20_000


@dataclass(frozen=True, eq=False)
class Learned(Trend):
    """A `trend` that any scikit-learn regressor or pipeline learns from covariates.

    Five copies are trained, each without a fifth of the sites, and the residual of a site is that
    of the copy which has not seen it. So a model that is fitted with the same `trend` includes the
    regressor's error. ``trend=regressor`` is short for ``Learned(regressor)``.

    One regressor serves all steps and zones. It is trained at the call, which reads the values.

    Parameters
    ----------
    regressor
        It is cloned, and never changed. A ``random_state`` that is None counts as 0.
    names
        The covariates. By default all numeric variables that data and target share, apart from
        the spatial coordinates. One of classes gives a column of 0 and 1 for each class.
    sample
        The most values to train on. A result records it as ``trend_sample`` if there were more.

    References
    ----------
    Hengl et al. (2018), Random forest as a generic framework for predictive modeling of spatial and
    spatio-temporal variables, PeerJ 6, e5518.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> from sklearn.linear_model import LinearRegression
    >>> slope = xr.Dataset(
    ...     {"t": ("x", [15.0, 9, 12, 6]), "height": ("x", [0.0, 1000, 500, 1500])}, {"x": range(4)}
    ... )
    >>> peak = xr.Dataset({"height": ("x", [2000.0])}, {"x": [1.5]})
    >>> lapse = xv.Learned(LinearRegression(), ["height"])
    >>> slope.vario.krige("t", model=xv.Power(), target=peak, trend=lapse).t.values.round(9)
    array([3.])
    """

    regressor: "BaseEstimator"
    covariates: tuple[str, ...] | None
    sample: int

    def __init__(
        self,
        regressor: "BaseEstimator",
        names: str | Sequence[str] | None = None,
        *,
        sample: int = _DEFAULT_SAMPLE,
    ) -> None:
        object.__setattr__(self, "regressor", _checked_regressor(regressor))
        object.__setattr__(self, "covariates", None if names is None else _checked_names(names))
        object.__setattr__(self, "sample", whole_number("sample", sample, FOLDS))

    def __repr__(self) -> str:
        # scikit-learn cuts a long text short, and shows a function by its address.
        regressor = " ".join(self.regressor.__repr__(N_CHAR_MAX=sys.maxsize).split())
        arguments = [re.sub(r" at 0x[0-9a-fA-F]+", "", regressor)]
        if self.covariates is not None:
            arguments.append(repr(self.names))
        if self.sample != _DEFAULT_SAMPLE:
            arguments.append(f"sample={self.sample}")
        return f"Learned({', '.join(arguments)})"

    @property
    def names(self) -> list[str]:
        """List the covariates, if they are named."""
        return list(self.covariates or ())

    def with_covariates_of(
        self, field: Field, target: Target | None, excluded: Collection[object]
    ) -> "Learned":
        """Name the covariates if the user has not. The variables `excluded` are not among them."""
        if self.covariates is not None:
            return self
        names = [name for name in _possible_covariates(field) if name not in excluded]
        if target is not None:
            names = [name for name in names if name in target.dataset.variables]
        if not names:
            holders = "the data have" if target is None else "the data and the target share"
            raise ValueError(
                f"The regressor has nothing to learn {field.name!r} from: {holders} no other "
                "numeric variable. Name coordinates, classes, or variables of a gridded target, as "
                "in xv.Learned(regressor, ['elevation'])."
            )
        return Learned(self.regressor, names, sample=self.sample)


def is_estimator(trend: object) -> bool:
    """Tell whether ``trend=`` has the methods of a scikit-learn estimator, without importing it."""
    return hasattr(trend, "fit") and hasattr(trend, "get_params")


def _checked_regressor(regressor: "BaseEstimator") -> "BaseEstimator":
    """Return a private copy of the user's regressor, so that neither can change the other."""
    base = require("sklearn.base", "learn")
    if isinstance(regressor, type):
        raise TypeError(f"The regressor is a class. Build one, as in {regressor.__name__}().")
    if not isinstance(regressor, base.BaseEstimator) or not hasattr(regressor, "predict"):
        raise TypeError(
            f"{regressor!r} is no scikit-learn regressor. Give one, or a pipeline that ends in one."
        )
    if base.is_classifier(regressor):
        raise TypeError(f"{regressor!r} predicts classes, but a trend needs a regressor.")
    return seeded_clone(regressor)


def _checked_names(names: str | Sequence[str]) -> tuple[str, ...]:
    listed = [names] if isinstance(names, str) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"names={names!r} must list the names of one or more variables.")
    return tuple(dict.fromkeys(map(str, listed)))


def _possible_covariates(field: Field) -> list[str]:
    """List the numeric variables beside a field that are neither its axes nor its labels."""
    dataset = field.dataset
    taken = {field.name, "mask", *field.locations.space.names, *bounds_names(dataset)}
    names = []
    for name, variable in dataset.variables.items():
        is_label = name in dataset.indexes or "cf_role" in variable.attrs
        if name in taken or is_label or is_horizontal(name, variable):
            continue
        varies_in_space = not set(variable.dims).isdisjoint(field.locations.dims)
        is_measured = varies_in_space or (name in dataset.data_vars and variable.ndim > 0)
        if is_measured and variable.dtype.kind in "biuf" and field.has(str(name)):
            names.append(str(name))
    return names


@dataclass(frozen=True)
class _CartesianAxis:
    """This function of the coordinates gives one axis of their embedding."""

    space: Space
    index: int

    def __call__(self, *coordinates: Array) -> Array:
        return self.space.cartesian(coordinates)[self.index]


@dataclass(frozen=True, eq=False)
class _UnwrappedAxis:
    """This function gives one of the coordinates. A longitude is spelt as in `ranges`."""

    space: Space
    ranges: Ranges
    index: int

    def __call__(self, *coordinates: Array) -> Array:
        return self.space.unwrapped(coordinates, self.ranges)[self.index]


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedTrend(Trend):
    """This is a `Learned` for certain data. `terms` gives each column under its label."""

    learned: Learned
    terms: dict[str, MeanTerm]
    space: Space
    tolerance: float

    @classmethod
    def of(cls, learned: Learned, locations: Locations, *sources: xr.Dataset) -> Self:
        """Look each covariate up among the coordinates, or in the first of `sources` with it."""
        space = locations.space
        ranges = coordinate_ranges(locations)
        terms: dict[str, MeanTerm] = {}
        for name in learned.names:
            holder = next((source for source in sources if name in source.variables), None)
            if name in space.names:
                terms[name] = _UnwrappedAxis(space, ranges, space.names.index(name))
            elif holder is not None and is_categorical(holder.variables[name]):
                levels = tuple(classes_in(holder.variables[name]))
                for level in levels:
                    terms[f"{name}={level}"] = ClassIndicator(name=name, level=level, levels=levels)
            else:
                terms[name] = name
        return cls(learned=learned, terms=terms, space=space, tolerance=space.tolerance(ranges))

    @property
    def names(self) -> list[str]:
        return [name for name in self.learned.names if name not in self.space.names]

    @property
    def description(self) -> str:
        return repr(self.learned)

    @property
    def learned_from(self) -> str:
        return ", ".join(sorted(self.learned.names))

    def axes(self, read: TermReader) -> list[xr.Variable]:
        """Read the Cartesian coordinates of places."""
        return [read("trend", _CartesianAxis(self.space, axis)) for axis in range(self.space.ndim)]

    def columns(self, read: TermReader) -> list[xr.Variable]:
        return [read("trend", term) for term in self.terms.values()]

    def fit(self, values: xr.Variable, read: TermReader, over: Sequence[Hashable]) -> FittedTrend:
        """Train on all steps together, whichever dimensions other trends are fitted `over`."""
        axes = self.axes(read)
        columns = self.columns(read)
        table, available = training_sample(values, axes, columns, self.learned.sample)
        regressor = self.learned.regressor
        regressors = FoldRegressors.train(regressor, table, list(self.terms), self.tolerance)
        count = len(table.values)
        if regressors.left_out:
            warn(
                f"{regressors.left_out / count:.1%} of the values lack covariates, and are left "
                f"out. {self._with_gaps(table.covariates)} To keep a value that has some of them, "
                "start a pipeline with an imputer."
            )
        fitted = _FittedLearned(
            residuals=values,
            trend=self,
            regressors=regressors,
            key=f"regressors-{tokenize(regressor, *table, list(self.terms), self.tolerance)}",
            sampled=count if count < available else None,
        )
        return replace(fitted, residuals=values - fitted.predict([*axes, *columns]))

    def _with_gaps(self, covariates: Array) -> str:
        has_gaps = np.isnan(covariates).any(axis=0)
        return f"There are gaps in {listing(np.array(list(self.terms))[has_gaps])}."


@dataclass(frozen=True, eq=False, kw_only=True)
class _FittedLearned(FittedTrend):
    """`key` names the regressors in a graph. `sampled` counts their values, if some went unused."""

    trend: LearnedTrend
    regressors: FoldRegressors
    key: str
    sampled: int | None

    @property
    def settings(self) -> Attrs:
        return {"trend_sample": self.sampled}

    def at(self, read: TermReader) -> xr.Variable:
        return self.predict([*self.trend.axes(read), *self.trend.columns(read)])

    def predict(self, inputs: Sequence[xr.Variable]) -> xr.Variable:
        """Give the trend at the Cartesian axes and the covariates; block by block, if any is lazy.

        The regressors are one key of the graph, so that they travel to each worker once.
        """
        if not is_lazy(*inputs):
            return elementwise(self.regressors.predict, *inputs)
        holder = da.from_array(np.array(self.regressors, object), chunks=(), name=self.key)
        return elementwise(_predict_block, *inputs, xr.Variable((), holder))


def _predict_block(*blocks: Array) -> Array:
    """Predict at the inputs, with the regressors that the last block holds."""
    *inputs, holder = blocks
    return np.asarray(holder).item().predict(*inputs)
