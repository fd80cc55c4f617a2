"""The functions that a job can call.

An entry of `VERBS` gives a section of job files, and with a `purpose` also a command and a process.
Their keys, options and inputs are all read from the function's signature.
"""

import enum
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import xarray as xr

import xvario as xv
from xvario.jobs import report
from xvario.models.base import Model


class Gives(enum.Enum):
    """The kind of a verb's result, which decides how it is computed, stored and answered."""

    MODEL = enum.auto()
    MAP = enum.auto()  # values at places, perhaps too many to hold; stored in any format
    VALIDATION = enum.auto()  # predictions at the observations, which `summary` scores
    STATISTICS = enum.auto()  # small, and not over places


@dataclass(frozen=True, kw_only=True)
class Verb:
    """A function of the package, and what jobs need to know beside its signature.

    Attributes
    ----------
    name
        The name of its section, command and process.
    stem
        The name of its result in a job's folder, without the suffix.
    purpose
        The help of its command, in which FILE stands for the data. Without one it has no command.
    reads
        Verbs whose result it takes in place of the data. The first that a job has is used.
    describe
        Gives the text that its command prints of the result.
    is_process
        Whether the service lists its command too. Its section is always served, in ``job``.
    """

    name: str
    function: Callable[..., xr.Dataset | Model]
    gives: Gives
    stem: str
    purpose: str | None = None
    reads: tuple[str, ...] = ()
    describe: Callable[[xr.Dataset], str] = report.field_text
    has_figure: bool = True
    is_process: bool = True

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.function).parameters

    def needs(self, argument: str) -> bool:
        """Tell whether the function has this argument, and no default for it."""
        parameter = self.parameters.get(argument)
        return parameter is not None and parameter.default is parameter.empty

    @property
    def arguments(self) -> list[str]:
        """Give the keys of its section: all arguments but those that other sections supply."""
        supplied = {"var", "target"}
        if self.needs("model"):
            supplied.add("model")
        _data, *names = self.parameters
        return [name for name in names if name not in supplied]


# A job runs them in this order, so each comes after those whose results it uses.
_IN_ORDER = (
    Verb(
        name="estimate",
        function=xv.estimate,
        gives=Gives.STATISTICS,
        stem="variogram",
        purpose="Estimate the empirical variogram of FILE.",
        describe=report.variogram_table,
    ),
    Verb(
        name="fit",
        function=xv.fit,
        gives=Gives.MODEL,
        stem="model",
        purpose="Fit a model to FILE, which holds observations or a stored variogram.",
        reads=("estimate",),
    ),
    Verb(
        name="likelihood",
        function=xv.fit_likelihood,
        gives=Gives.MODEL,
        stem="model",
        has_figure=False,
    ),
    Verb(
        name="krige",
        function=xv.krige,
        gives=Gives.MAP,
        stem="kriged",
        purpose="Krige FILE onto a grid or a target file. Without a stored model, one is fitted "
        "first.",
    ),
    Verb(
        name="interpolate",
        function=xv.interpolate,
        gives=Gives.MAP,
        stem="interpolated",
        purpose="Choose a model by validation, and map FILE. With no target or grid, fill its "
        "gaps.",
    ),
    Verb(
        name="weights",
        function=xv.kriging_weights,
        gives=Gives.MAP,
        stem="weights",
        purpose="Give the kriging weight of each observation in FILE for each target.",
        has_figure=False,
        is_process=False,
    ),
    Verb(
        name="simulate",
        function=xv.simulate,
        gives=Gives.MAP,
        stem="simulated",
        purpose="Draw fields that honour the observations in FILE.",
    ),
    Verb(
        name="validate",
        function=xv.cross_validate,
        gives=Gives.VALIDATION,
        stem="validation",
        purpose="Cross-validate a model on the observations in FILE.",
        describe=report.scores_text,
    ),
    Verb(
        name="assess",
        function=xv.assess,
        gives=Gives.VALIDATION,
        stem="assessment",
        purpose="Measure how well interpolate predicts FILE, choosing anew in each fold.",
        describe=report.scores_text,
    ),
    Verb(
        name="dispersion",
        function=xv.dispersion,
        gives=Gives.STATISTICS,
        stem="dispersion",
        has_figure=False,
    ),
    Verb(
        name="cluster",
        function=xv.cluster_variograms,
        gives=Gives.STATISTICS,
        stem="clusters",
        purpose="Find the spatial patterns that recur in the series of FILE, by clustering "
        "variograms.",
        reads=("dispersion", "estimate"),
        describe=report.cluster_sizes,
    ),
    Verb(
        name="graph",
        function=xv.pair_graph,
        gives=Gives.STATISTICS,
        stem="graph",
        purpose="Lay out the pairs of observations in FILE as a force-directed graph.",
        describe=report.graph_size,
    ),
)

VERBS = {verb.name: verb for verb in _IN_ORDER}


def verbs_of(job: Mapping[str, object]) -> list[Verb]:
    """List the verbs that have a section in the job, in the order in which they run."""
    return [verb for verb in VERBS.values() if verb.name in job]
