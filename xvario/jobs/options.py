"""How the command line and the service describe and read the arguments of the verbs.

Every argument is an option, whether or not it is listed here. One that is not listed gets its kind
from its annotation, and its help from the function's docstring.
"""

import inspect
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from xvario.files.location import is_url
from xvario.jobs.arguments import TABLE_BUILDERS

# "names" are one or several words, and "values" one or several words or numbers. "pairs" are
# written NAME=VALUE. A "file" is always one, while some other options may name a file.
Kind: TypeAlias = Literal[
    "boolean", "integer", "number", "string", "names", "values", "pairs", "file"
]


@dataclass(frozen=True)
class Option:
    """An option of a command, which is also an input of its process.

    `default` is only for showing: the function's own applies. `destinations` holds the sections of
    the job that take the value, each with the key that it has there.
    """

    name: str
    kind: Kind
    help: str
    choices: tuple[str, ...] = ()
    minimum: int | None = None
    default: object = None
    destinations: tuple[tuple[str, str], ...] = ()

    @property
    def takes_table(self) -> bool:
        """Tell whether it also takes an object, such as the arguments of `Bins`."""
        has_builder = any(key in TABLE_BUILDERS for _, key in self.destinations)
        return has_builder or self.kind in ("names", "values", "pairs")

    def parse(self, text: str) -> object:
        """Read a value from text, as it is typed. A table is written as JSON."""
        if not self.takes_table:
            return text
        if re.match(r"""\s*\{\s*["']""", text):
            return _parse_json(self.name, text)
        if self.kind in ("string", "pairs"):
            return text
        if self.kind in ("integer", "number"):
            return number_or_word(text)
        read_word = str.strip if self.kind == "names" else number_or_word
        words = [text] if is_url(text) and "?" in text else text.split(",")  # a query has commas
        return one_or_all([read_word(word) for word in words])


def number_or_word(text: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def one_or_all(values: list) -> object:
    """Unwrap a list of one item. Options do not tell it from the item itself."""
    return values[0] if len(values) == 1 else values


def _parse_json(name: str, text: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} begins like JSON, but is none: {error}") from None


def option_for(section: str, function: Callable[..., object], argument: str) -> Option:
    """Describe an argument of the function that a job's `section` calls."""
    listed = LISTED.get(f"{section}.{argument}") or LISTED.get(argument)
    if listed:
        return replace(listed, name=argument)
    annotation = inspect.unwrap(function).__annotations__.get(argument)
    return Option(argument, _kind_of(annotation), _help_in_docstring(function, argument))


def _kind_of(annotation: object) -> Kind:
    simple_kinds: dict[type, Kind] = {
        bool: "boolean",
        int: "integer",
        float: "number",
        str: "string",
    }
    for python_type, kind in simple_kinds.items():
        if annotation in (python_type, python_type | None):
            return kind
    return "values"


def _help_in_docstring(function: Callable[..., object], argument: str) -> str:
    """Find an argument's paragraph in a numpydoc docstring, or else refer to the function."""
    heading = rf"^(?:\w+, )*{argument}(?:, \w+)*\n"
    paragraph = re.search(rf"{heading}((?: +.*\n?)+)", inspect.getdoc(function) or "", re.MULTILINE)
    if paragraph is None:
        return f"The argument {argument} of xvario.{function.__name__}."
    return " ".join(paragraph[1].replace("`", "").split())


# An option that is named "section.argument" describes that argument for one verb alone.
_LISTED = (
    # The data
    Option("data", "file", "The observations."),
    Option("var", "names", "The variable, if there are several."),
    Option("coords", "names", "The spatial coordinates, east first, such as x,y."),
    Option("data.chunks", "integer", "Read lazily, in chunks of this length.", minimum=1),
    Option("data.delimiter", "string", "Tables: the character between cells."),
    Option("data.decimal", "string", "Tables: the decimal mark.", choices=(".", ",")),
    Option("data.encoding", "string", "Tables: the text encoding, such as cp1252."),
    Option("data.dayfirst", "boolean", "Tables: the order in dates like 01/02/2024."),
    Option("data.missing", "values", "Tables, rasters: a value that marks a gap. Repeat for more."),
    Option("data.names", "names", "Tables: column names, if the file has none."),
    Option("data.sheet", "string", "Tables: the sheet of a workbook."),
    Option("data.station", "string", "Tables: the column that names the stations."),
    Option("data.time", "string", "Tables: the column of time stamps."),
    Option("data.crs", "string", "Tables, rasters: the reference system, such as EPSG:28992."),
    # The target
    Option("target", "file", "A file of locations or polygons to predict at."),
    Option("target.resolution", "values", "Or the spacing of a grid over the data."),
    Option("target.shape", "values", "Or that grid's size, as ny,nx."),
    Option("target.levels", "values", "That grid's values of the third coordinate."),
    Option("mask", "file", "Polygons, or a raster that is not 0, to predict within."),
    # Most verbs
    Option("seed", "integer", "Fixes everything that is random.", default=0),
    Option("mean", "values", "A known mean: a number, a variable, or a file with a grid."),
    Option("drift", "names", "linear, quadratic, variables, or files of covariates."),
    Option("zones", "string", "A variable, or a file of polygons, whose borders nothing crosses."),
    Option("separate_zones", "boolean", "Give each zone its own variogram and model."),
    Option("metric", "string", "great_circle, or a name from scipy.spatial.distance."),
    Option(
        "transform",
        "string",
        "log, box-cox, yeo-johnson, modulus, manly, normal-score, censored or classes.",
    ),
    # Variograms
    Option("bins", "values", "A number of bins, their edges, or a rule such as sturges."),
    Option("max_lag", "values", "A distance, median, mean, or a share such as 60%."),
    Option("estimator", "string", "matheron (the default), cressie, dowd, genton, madogram, ..."),
    Option("pool", "names", "Dimensions to sum over, such as time; or time.month."),
    Option("direction", "values", "Degrees clockwise from north, such as 0,45,90,135."),
    Option("time_lags", "values", "Pair across time, up to this many steps or this duration."),
    Option("vertical_lags", "values", "Classes of the third coordinate, as for the bins."),
    Option("estimate.window", "number", "The radius of moving windows, for parameter fields."),
    Option("estimate.weights", "string", "area, decluster, or a variable."),
    Option("estimate.sample", "values", "Use only this many locations."),
    # Models
    Option("model", "names", "A model's JSON file, or names to fit: spherical+exponential."),
    Option("anisotropy", "boolean", "Whether to fit a ratio and azimuth."),
    Option("likelihood", "boolean", "Fit to the observations, and not to a variogram."),
    Option("fit.weights", "values", "gstat (the default), pairs, cressie, equal, ..."),
    Option("fixed", "pairs", "A parameter not to fit, such as nugget=0."),
    Option("bounds", "pairs", "The limits of a parameter, such as range=100,none."),
    Option("likelihood.method", "string", "For a fit by likelihood: reml (the default) or ml."),
    Option(
        "likelihood.neighbors",
        "integer",
        "For a fit by likelihood: the neighbours in Vecchia's approximation, or none to be exact.",
        minimum=1,
    ),
    # Kriging
    Option(
        "neighbors", "integer", "How many of the nearest observations to use, or all.", minimum=1
    ),
    Option("radius", "number", "Use no observation from further away."),
    Option("min_count", "integer", "Flag targets that have fewer observations."),
    Option("sectors", "integer", "Take the neighbours evenly from this many sectors."),
    Option("limits", "values", "The least and greatest possible value, such as 0,none."),
    Option("moments", "boolean", "Add the mean and standard deviation."),
    Option("quantiles", "values", "Probabilities to add quantiles for, such as 0.05,0.95."),
    Option("exceedance", "values", "Add the probability of exceeding these values."),
    Option("collocated", "string", "A variable of the target, for collocated cokriging."),
    Option("support", "string", "'cell' if the observations are the means of grid cells."),
    Option(
        "trend",
        "names",
        'Terms for regression kriging, or a table: {"regressor": "RandomForestRegressor"}.',
    ),
    Option("error_variance", "values", "Measurement error: a number or a variable."),
    Option("step_variance", "number", "Scale each step's sill by its variance over this one."),
    Option("block", "values", "Predict averages over blocks of this size, or 'cell'."),
    Option("variance", "boolean", "Whether to compute the kriging variance.", default=True),
    Option("only_mean", "boolean", "Predict the mean and drift alone."),
    Option("dtype", "string", "The type of the result.", choices=("float32", "float64")),
    Option("simulate.members", "integer", "The size of the ensemble.", minimum=1, default=1),
    Option("folds", "values", "A number of folds, 'station' or a variable."),
    Option("block_size", "number", "Leave out square blocks of this side."),
    # The one call
    Option("covariates", "names", "Variables of the target, or files."),
    Option("interpolate.limits", "values", "Such as 0,none; or none,none. By default auto."),
    Option("assess.limits", "values", "Such as 0,none; or none,none. By default auto."),
    Option("assess.covariates", "names", "Variables of the data, or files."),
    Option("assess.folds", "values", "A number of groups of sites (10), or a variable."),
    Option("gaps", "integer", "Withhold runs of this many steps, in place of sites.", minimum=1),
    Option("choice", "file", "A JSON file of a choice that was made before."),
    # Patterns over time, and the graph
    Option("dispersion.window", "integer", "The steps in each moving mean (30).", minimum=1),
    Option("dispersion.stride", "integer", "How many steps the window moves (1).", minimum=1),
    Option("dispersion.error", "number", "The standard error of each mean."),
    Option("dispersion.estimator", "string", "cressie (the default), matheron, dowd, ..."),
    Option("cluster.method", "string", "By default mean_shift.", choices=("mean_shift", "kmeans")),
    Option("cluster.clusters", "integer", "Their number, for kmeans.", minimum=1),
    Option("cluster.bandwidth", "number", "For mean_shift, in units of semivariance."),
    Option("cluster.model", "file", "A model of these variograms, to cluster its parameters."),
    Option("cluster.resolution", "number", "The class width for the entropies."),
    Option("graph.sample", "integer", "The most locations to use (150).", minimum=2),
)

LISTED = {option.name: option for option in _LISTED}
