"""Latent variables with their pair classes, ready to be measured by any estimator."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from xvario.inputs import regression
from xvario.inputs.field import Field
from xvario.latent.refusals import Feature, refuse_pairs
from xvario.latent.variable import LatentVariable
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import warn
from xvario.runtime.execution import compute
from xvario.runtime.types import Attrs, Unlabelled
from xvario.transforms.censored import tied_semivariances, untied
from xvario.variogram import result
from xvario.variogram.estimators import means
from xvario.variogram.estimators.means import MeanOfTerms
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.graph.plan import Subsample, for_windows
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.setup.layout import Layout
from xvario.variogram.setup.subsets import Subset, Subsets

# The outputs of a statistic by their names, each over (*groups, *subsets, class).
_Measures: TypeAlias = "dict[str, Unlabelled]"


@dataclass(frozen=True, eq=False, kw_only=True)
class PairedData:
    """`fields` hold the observed values, and `variables` the same as latent ones."""

    layout: Layout
    fields: list[Field]
    variables: list[LatentVariable]
    is_list: bool
    classes: PairClasses
    axes: result.ResultAxes
    sample: Subsample | None
    subsets: list[Subsets]
    settings: Attrs

    @property
    def has_intervals(self) -> bool:
        return any(variable.observations.has_intervals for variable in self.variables)

    def paired_values(self, variable: LatentVariable) -> xr.Variable:
        """Give the values whose differences count: the residuals, less a drift fitted to them."""
        values = variable.observations.where_informative(variable.residuals)
        return self._detrended(values, variable.drift_columns) if variable.drift_columns else values

    def _detrended(self, values: xr.Variable, columns: Sequence[xr.Variable]) -> xr.Variable:
        """Take off an intercept and these columns, fitted to whatever is paired together."""
        over = self.layout.dims.steps + self.layout.field.locations.dims
        if self.layout.own_time is None or self.axes.time_lags is not None:
            return regression.residuals(values, columns, over)
        return regression.residuals_by_label(values, columns, over, self.layout.own_time)

    @property
    def _is_lazy(self) -> bool:
        field = self.fields[0]
        zoning = self.variables[0].zoning
        zones = field.dataset.variables.get(zoning.dim) if zoning else None
        has_lazy_variable = any(
            variable.is_lazy or is_lazy(variable.known) for variable in self.variables
        )
        return has_lazy_variable or is_lazy(
            *field.locations.coordinates, zones, self.layout.weights
        )

    def measure(self, statistic: Statistic) -> xr.Dataset:
        """Compute a statistic for each class, and for each pair of the variables."""
        self._check(statistic)
        values = [self.paired_values(variable) for variable in self.variables]
        is_covariance = statistic is means.COVARIANCE
        if is_covariance and "mean" not in self.variables[0].mean.known:
            values = [self._detrended(uncentred, []) for uncentred in values]
        # Only a covariance between times can tell which of two variables leads.
        is_symmetric = not is_covariance or self.layout.steps is None
        measures: dict[tuple[int, int], _Measures] = {}
        for first, second in itertools.product(range(len(values)), repeat=2):
            if first == second:
                measures[first, first], engine = self._direct(first, values[first], statistic)
            elif first > second and is_symmetric:
                measures[first, second] = measures[second, first]
            else:
                measures[first, second], engine = self._cross(
                    values[first], values[second], statistic
                )

        fields = [
            replace(variable.field, values=paired, locations=self.layout.field.locations)
            for variable, paired in zip(self.variables, values, strict=True)
        ]
        groups = self.layout.dims.groups
        labels = fields[0].labels(groups)
        for subsets in self.subsets:
            groups = (*groups, *subsets.sizes)
            labels = {**labels, **subsets.labels}
        settings = {**self.settings, **statistic.settings(), "engine": engine}
        return result.assemble(
            measures, fields, self.is_list, groups, labels, self.axes, statistic, settings
        )

    def _direct(
        self, index: int, values: xr.Variable, statistic: Statistic
    ) -> tuple[_Measures, str]:
        measures, engine = self._run([values], statistic)
        variable = self.variables[index]
        if variable.observations.has_intervals:
            scores = variable.field.with_values(values)
            measures["estimate"] = self._untied(measures["estimate"], scores)
        return measures, engine

    def _cross(
        self, first: xr.Variable, second: xr.Variable, statistic: Statistic
    ) -> tuple[_Measures, str]:
        if statistic is means.MATHERON:
            return self._run([first, second], means.CROSS_MATHERON)
        measures, engine = self._run([first, second], statistic)
        measures["pairs"] = measures["pairs"] - self._counted_twice(first, second)
        return measures, engine

    def _check(self, statistic: Statistic) -> None:
        is_cross = len(self.variables) > 1
        if is_cross and statistic not in (means.MATHERON, means.COVARIANCE):
            raise ValueError(
                "Cross-variograms need estimator='matheron' or 'covariance', not "
                f"{statistic.name!r}."
            )
        if is_cross and statistic is means.COVARIANCE and self.axes.vertical_lags:
            raise ValueError("Cross-covariances take no vertical lags. Use estimator='matheron'.")
        refuse_pairs(
            {
                Feature.CENSORED: self.has_intervals,
                Feature.COKRIGING: is_cross,
                Feature.OTHER_ESTIMATOR: statistic is not means.MATHERON,
                Feature.TIME_LAGS: bool(self.layout.time_lags),
            }
        )
        if self.layout.weights is not None and not isinstance(statistic, MeanOfTerms):
            raise ValueError(
                "weights need an estimator that is a mean over pairs: 'matheron', 'cressie', "
                f"'madogram' or 'covariance', and not {statistic.name!r}."
            )

    def _chains(self) -> Iterator[tuple[Subset, ...]]:
        """Yield every choice of one subset of each kind, such as a month and a window."""
        return itertools.product(*(subsets.members for subsets in self.subsets))

    def _run(self, values: list[xr.Variable], statistic: Statistic) -> tuple[_Measures, str]:
        """Measure all subsets in one graph, and name the engine that most of them used."""
        runs: list[_Measures] = []
        engines = Counter[str]()
        whole = self.layout
        if any(subsets.are_windows for subsets in self.subsets):
            whole = replace(whole, dims=for_windows(whole.dims, values[0], whole.field.locations))
        for chain in self._chains():
            layout = whole
            masked = values
            for subset in chain:
                layout = layout.cropped(subset.cropped)
                masked = [*map(subset.masked, masked)]
            measures, engine = layout.run(
                masked, self.classes, statistic, self.sample, self._is_lazy
            )
            runs.append(dict(measures))
            engines[engine] += 1
        if not self._is_lazy:
            runs = compute("variogram", runs, optimize=False)
        usual_engine = engines.most_common(1)[0][0]
        if not self.subsets:
            return runs[0], usual_engine
        sizes = [size for subsets in self.subsets for size in subsets.sizes.values()]
        shape = (*runs[0]["pairs"].shape[:-1], *sizes, self.classes.size)
        stacked: _Measures = {
            name: np.stack([run[name] for run in runs], axis=-2).reshape(shape) for name in runs[0]
        }
        return stacked, usual_engine

    def _untied(self, semivariances: Unlabelled, scores: Field) -> Unlabelled:
        """Turn the semivariances of censored scores into those of the latent field.

        Each step has its own relation between the two, and counts by its number of pairs.
        """
        dims = self.layout.dims
        counts = scores.values.count(self.layout.field.locations.dims + dims.steps)
        pairs = counts.astype(np.float64) ** 2
        weighted_curves = tied_semivariances(scores) * pairs
        curves = []
        for chain in self._chains():
            total = weighted_curves
            weights = pairs
            for subset in chain:
                total = subset.cropped(total)
                weights = subset.cropped(weights)
            mean_curve = total.sum(dims.pooled) / weights.sum(dims.pooled).clip(min=1)
            curves.append(mean_curve.transpose(*dims.groups, ...).data)
        stacked = np.stack(curves, axis=-2).reshape(*semivariances.shape[:-1], -1)
        if isinstance(semivariances, np.ndarray):
            return untied(semivariances, np.asarray(stacked))
        return da.apply_gufunc(
            untied,
            "(class),(angle)->(class)",
            semivariances,
            stacked,
            output_dtypes=np.float64,
            allow_rechunk=True,
        )

    def _counted_twice(self, first: xr.Variable, second: xr.Variable) -> Unlabelled:
        """Count the simultaneous pairs with both variables at both ends: each gave two products."""
        pairs = self._run([first + second], means.COVARIANCE)[0]["pairs"]
        lags = self.axes.time_lags
        if lags is None:
            return pairs
        if self.layout.own_time is not None:
            warn(
                "These observations have their own times, so their cross-covariances are the "
                "mean of both orders in time. To see which variable leads, reshape them to "
                "(station, time)."
            )
            return pairs
        return pairs * (lags.upper == 0).repeat(self.classes.per_time_class)

    def replicated(self, variable: LatentVariable) -> "PairedData":
        """Pair another variable at the same places. Any dimensions that it adds are kept."""
        dims = self.layout.dims
        usual = (*dims.outer, *variable.field.locations.dims)
        added = tuple(dim for dim in variable.residuals.dims if dim not in usual)
        layout = replace(self.layout, dims=replace(dims, groups=added + dims.groups))
        return replace(self, variables=[variable], layout=layout)
