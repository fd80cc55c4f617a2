"""The options that several commands share. They are named as the arguments are in Python."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Command = Callable[..., Any]

PATH = click.Path(path_type=Path)
FILE = click.Path()  # or a URL


def scalar(word: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    return word.strip()


class _Values(click.ParamType):
    """A number or a word, or several with commas between."""

    name = "value[,...]"

    def __init__(self, convert: Callable[[str], float | str]) -> None:
        self._convert = convert

    def convert(self, value: object, param: object, ctx: object) -> object:
        if not isinstance(value, str):
            return value
        return [self._convert(word) for word in value.split(",")]


VALUES, NAMES = _Values(scalar), _Values(str.strip)


def option(*names: str, **settings: Any) -> Command:
    """An option that takes a list may be repeated too. click would keep only the last."""
    if isinstance(settings.get("type"), _Values):
        settings |= {"multiple": True, "callback": _joined}
    return click.option(*names, **settings)


def _joined(context: object, parameter: object, uses: tuple[list[float | str], ...]) -> object:
    values = [value for use in uses for value in use]
    return values if len(values) > 1 else next(iter(values), None)


def together(*options: Command) -> Command:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


TABLE = (
    "delimiter",
    "decimal",
    "encoding",
    "dayfirst",
    "missing",
    "names",
    "sheet",
    "station",
    "time",
    "crs",
    "chunks",
)
data = together(
    click.argument("file", type=FILE),
    option("--var", type=NAMES, help="The variable, if there are several."),
    option("--coords", type=NAMES, help="The spatial coordinates, east first, such as x,y."),
    option("--chunks", type=click.IntRange(1), help="Read lazily, in chunks of this length."),
    option("--delimiter", help="Tables: the character between cells."),
    option("--decimal", type=click.Choice([".", ","]), help="Tables: the decimal mark."),
    option("--encoding", help="Tables: the text encoding, such as cp1252."),
    option(
        "--dayfirst/--monthfirst", default=None, help="Tables: the order in dates like 01/02/2024."
    ),
    option("--missing", multiple=True, help="Tables: a value that marks a gap. Repeat for more."),
    option("--names", type=NAMES, help="Tables: column names, if the file has none."),
    option("--sheet", help="Tables: the sheet of a workbook."),
    option("--station", help="Tables: the column that names the stations."),
    option("--time", help="Tables: the column of time stamps."),
    option("--crs", help="Tables: the reference system, such as EPSG:28992."),
    option(
        "--storage-option",
        "--storage-options",
        "storage_options",
        multiple=True,
        metavar="NAME=VALUE",
        help="For URLs of object stores, such as anon=true. Keep keys in the environment.",
    ),
)

SHARED = ("drift", "transform", "metric", "zones")
mean = option(
    "--mean", type=VALUES, help="A known mean: a number, a variable, or a file with a grid."
)
seed = option(
    "--seed", type=int, default=0, show_default=True, help="Fixes everything that is random."
)
transform = option(
    "--transform",
    help="log, box-cox, yeo-johnson, modulus, manly, normal-score, censored or classes.",
)
shared = together(
    option("--zones", help="A variable, or a file of polygons, whose borders nothing crosses."),
    option("--drift", type=NAMES, help="linear, quadratic, variables, or files of covariates."),
    transform,
    option("--metric", help="great_circle, or a name from scipy.spatial.distance."),
    seed,
)

ESTIMATE = (
    "bins", "max_lag", "estimator", "pool", "direction", "time_lags", "vertical_lags", "window",
    "sample", "seed",
)  # fmt: skip
bins = option(
    "--bins", type=VALUES, help="A number of bins, their edges, or a rule such as sturges."
)
max_lag = option("--max-lag", type=VALUES, help="A distance, median, mean, or a share such as 60%.")
estimate = together(
    bins,
    max_lag,
    option("--estimator", help="matheron (the default), cressie, dowd, genton, madogram, ..."),
    option("--pool", type=NAMES, help="Dimensions to sum over, such as time; or time.month."),
    option("--direction", type=VALUES, help="Degrees clockwise from north, such as 0,45,90,135."),
    option(
        "--time-lags", type=VALUES, help="Pair across time, up to this many steps or this duration."
    ),
    option("--vertical-lags", type=VALUES, help="Classes of the third coordinate, as for --bins."),
    option(
        "--window", type=float, help="The radius of moving windows, which give parameter fields."
    ),
    option("--pair-weights", help="area, decluster, or a variable."),
    option("--separate-zones", is_flag=True, help="Give each zone its own variogram and model."),
    option("--sample", type=VALUES, help="Use only this many locations."),
)

fit = together(
    option(
        "--model",
        type=NAMES,
        help="A model's JSON file, or names to fit, such as spherical+exponential.",
    ),
    option(
        "--anisotropy/--no-anisotropy", default=None, help="Whether to fit a ratio and azimuth."
    ),
    option("--likelihood", is_flag=True, help="Fit to the observations, and not to a variogram."),
    option("--weights", help="gstat (the default), pairs, cressie, equal, ..."),
    option(
        "--fixed",
        multiple=True,
        metavar="NAME=VALUE",
        help="A parameter not to fit, such as nugget=0.",
    ),
)

LIKELIHOOD = ("drift", "transform", "zones", "pool", "error_variance", "support")


def fixed_values(given: tuple[str, ...]) -> dict[str, float]:
    fixed = dict(each.partition("=")[::2] for each in given)
    if not all(isinstance(scalar(value), int | float) for value in fixed.values()):
        raise ValueError("--fixed takes a name and a number, as in nugget=0.")
    return {name: float(value) for name, value in fixed.items()}


KRIGING = (
    "mean", "trend", "error_variance", "block", "limits", "moments", "exceedance", "collocated",
    "support",
)  # fmt: skip
kriging = together(
    option(
        "--neighbors", type=click.IntRange(1), help="How many of the nearest observations to use."
    ),
    option("--radius", type=float, help="Use no observation from further away."),
    option("--min-count", type=int, help="Flag targets that have fewer observations."),
    option("--sectors", type=int, help="Take the neighbours evenly from this many sectors."),
    mean,
    option("--limits", type=VALUES, help="The least and greatest possible value, such as 0,none."),
    option("--moments", is_flag=True, default=None, help="Add the mean and standard deviation."),
    option("--exceedance", type=VALUES, help="Add the probability of exceeding these values."),
    option("--collocated", help="A variable of the target, for collocated cokriging."),
    option("--support", help="'cell' if the observations are the means of grid cells."),
    option("--trend", type=NAMES, help="Terms for regression kriging."),
    option("--error-variance", type=VALUES, help="Measurement error: a number or a variable."),
)

append = option(
    "--append",
    is_flag=False,
    flag_value="time",
    metavar="[DIMENSION]",
    help="Add the steps, by default of time, that a Zarr output lacks.",
)
target = together(
    option("--target", type=FILE, help="A file of locations or polygons to predict at."),
    option("--resolution", type=VALUES, help="Or the spacing of a grid over the data."),
    option("--shape", type=VALUES, help="Or that grid's size, as ny,nx."),
    option("--levels", type=VALUES, help="That grid's values of the third coordinate."),
    option("--block", type=VALUES, help="Predict averages over blocks of this size, or 'cell'."),
    option("--mask", type=FILE, help="Polygons, or a raster that is not 0, to predict within."),
    option("--dtype", type=click.Choice(["float32", "float64"]), help="The type of the result."),
    option("--resume", is_flag=True, help="Finish an interrupted Zarr output."),
    append,
)

DISPERSION = ("window", "stride", "error", "bins", "max_lag", "estimator", "transform")
dispersion = together(
    option("--window", type=click.IntRange(1), help="The steps in each moving mean (30)."),
    option("--stride", type=click.IntRange(1), help="How many steps the window moves (1)."),
    option("--error", type=float, help="The standard error of each mean."),
    bins,
    max_lag,
    option("--estimator", help="cressie (the default), matheron, dowd, ..."),
    transform,
)
CLUSTERING = ("method", "clusters", "bandwidth", "seed")
clustering = together(
    option("--method", type=click.Choice(["mean_shift", "kmeans"]), help="By default mean_shift."),
    option("--clusters", type=click.IntRange(1), help="Their number, for kmeans."),
    option("--bandwidth", type=float, help="For mean_shift, in units of semivariance."),
)
GRAPH = ("max_lag", "sample", "transform")


def limit(field: dataclasses.Field) -> Command:
    kind = click.IntRange(1) if field.type is int else click.FloatRange(0, min_open=True)
    name, text = f"--{field.name.replace('_', '-')}", field.metadata["help"]
    return option(name, type=kind, default=field.default, show_default=True, help=text)


overwrite = option("--overwrite", is_flag=True, help="Replace files that exist.")
running = together(
    option(
        "--scheduler",
        metavar="ADDRESS",
        help="A running dask cluster; or threads, processes or synchronous.",
    ),
    option("--quiet", "-q", is_flag=True, help="Show no progress."),
)


def output(kinds: str) -> Command:
    return together(
        option("--output", "-o", type=FILE, help=f"Where to store the result: {kinds}."),
        option("--plot", type=FILE, help="Where to store a figure: .png, .pdf or .svg."),
        overwrite,
        running,
    )
