"""``.vario``: the functions of the package as methods of Datasets, DataArrays and DataTrees."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import xarray as xr

from xvario.explorer.launch import explore
from xvario.files.frames import to_geodataframe
from xvario.fitting.fit import fit
from xvario.fitting.likelihood import fit_likelihood
from xvario.kriging.krige import krige
from xvario.kriging.scores import summary
from xvario.kriging.validation import cross_validate
from xvario.kriging.weights import kriging_weights
from xvario.plotting.data import plot_data
from xvario.plotting.dispatch import plot
from xvario.runtime.signatures import hide_annotations
from xvario.selection.assess import assess
from xvario.selection.choose import choose
from xvario.selection.interpolate import interpolate
from xvario.simulation.conditional import simulate
from xvario.trees import map_over_nodes
from xvario.uncertainty.bounds import bounds
from xvario.uncertainty.candidates import sample_models, score_models, select_models
from xvario.uncertainty.clusters import cluster_variograms
from xvario.uncertainty.dispersion import dispersion
from xvario.uncertainty.spread import ensemble_summary
from xvario.variogram.cloud import pair_graph
from xvario.variogram.estimate import estimate, variogram_map
from xvario.variogram.marginals import marginals

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _forward(
    function: Callable[Concatenate[Any, Arguments], Result],
) -> Callable[Concatenate["VarioAccessor", Arguments], Result]:
    """Make a method with the function's signature and docstring, less its first argument."""
    hide_annotations(function)

    @functools.wraps(function)
    def method(
        self: "VarioAccessor", /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        if isinstance(self._data, xr.DataTree):
            return cast(Result, map_over_nodes(function, self._data, *args, **kwargs))
        return function(self._data, *args, **kwargs)

    first = next(iter(inspect.signature(function).parameters))
    method.__doc__ = _without_parameter(function.__doc__ or "", first)
    return method


def _without_parameter(docstring: str, name: str) -> str:
    """Take a parameter out of a numpydoc docstring: its whole entry, or its name from a list."""
    shares_entry = ", "
    has_own_entry = r"\n(\1 +.*\n)+ *"  # the lines that are indented further
    return re.sub(rf"(?m)^( *){name}({shares_entry}|{has_own_entry})", r"\1", docstring)


@xr.register_datatree_accessor("vario")
@xr.register_dataset_accessor("vario")
@xr.register_dataarray_accessor("vario")
class VarioAccessor:
    """Geostatistics for this Dataset or DataArray. Each method is also ``xv.<name>``.

    On a DataTree a method runs on each node that has the variable, and gives a tree; models come
    as a dictionary by path. Such a dictionary or a tree, as an argument, gives each node its own.
    """

    def __init__(self, data: xr.Dataset | xr.DataArray | xr.DataTree) -> None:
        self._data = data

    estimate = _forward(estimate)
    variogram_map = _forward(variogram_map)
    marginals = _forward(marginals)
    pair_graph = _forward(pair_graph)
    fit = _forward(fit)
    fit_likelihood = _forward(fit_likelihood)
    choose = _forward(choose)
    interpolate = _forward(interpolate)
    assess = _forward(assess)
    krige = _forward(krige)
    cross_validate = _forward(cross_validate)
    kriging_weights = _forward(kriging_weights)
    summary = _forward(summary)
    simulate = _forward(simulate)
    bounds = _forward(bounds)
    sample_models = _forward(sample_models)
    score_models = _forward(score_models)
    select_models = _forward(select_models)
    ensemble_summary = _forward(ensemble_summary)
    dispersion = _forward(dispersion)
    cluster_variograms = _forward(cluster_variograms)
    to_geodataframe = _forward(to_geodataframe)
    plot = _forward(plot)
    plot_data = _forward(plot_data)
    explore = _forward(explore)
