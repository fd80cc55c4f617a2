"""The one table of the features that cannot be used together.

The errors, the manual's list of limits and a test all derive from it. Any other pair works.
"""

from collections.abc import Mapping
from enum import Enum


class Feature(Enum):
    """Each value is how messages and the manual name the feature."""

    ANISOTROPY = "an anisotropy"
    AREAL_DATA = "observations that are means over cells, polygons or lines"
    BLOCK_MEANS = "block"
    BLOCK_SIZE = "a block size"
    BOUNDS = "bounds"
    CELL_MEANS = "support='cell'"
    CENSORED = "transform='censored'"
    COKRIGING = "several variables"
    COLLOCATED = "collocated"
    FITTED_TREND = "a fitted trend"
    KNOWN_MEAN = "a known mean"
    LEARNED_TREND = "a learned trend"
    LIKELIHOOD = "fit_likelihood"
    LIMITS = "limits"
    METRIC = "another metric than the default"
    ONLY_MEAN = "only_mean"
    OTHER_ESTIMATOR = "another estimator than Matheron's"
    PROBABILITIES = "indicators or classes"
    SHAPE_TARGET = "a target of polygons or lines"
    SIMULATION = "simulate"
    SPACE_TIME = "a space-time model"
    STEP_VARIANCE = "step_variance"
    SUMMARIES = "quantiles, moments or exceedance"
    TIME_LAGS = "pairs by their time"
    TRANSFORM = "a transform"
    UNBOUNDED = "an unbounded model"
    WEIGHTS = "kriging_weights"


_NEEDS_SILL = "That needs the variance of the field. Fit a model with a sill."
_NEEDS_OFFSETS = "That needs the offsets between places, and a metric gives only their distance."
_LEARNED_AT_POINTS = (
    "The regressor is learned at points, and is not linear in the covariates. Simulate on the "
    "grid of the covariates, and average each member."
)

# For each refused pair: why, and what to do instead.
REFUSED: dict[tuple[Feature, Feature], str] = {
    (Feature.CENSORED, Feature.FITTED_TREND): (
        "Least squares needs exact values. Give the terms of the trend as drift."
    ),
    (Feature.CENSORED, Feature.LEARNED_TREND): (
        "A regressor needs exact values. Use limits, or give the covariates as drift."
    ),
    (Feature.CENSORED, Feature.SPACE_TIME): (
        "Censored values are conditioned one step at a time. Use a spatial model."
    ),
    (Feature.CENSORED, Feature.COKRIGING): (
        "Censored values are conditioned one variable at a time. Give the other as drift."
    ),
    (Feature.CENSORED, Feature.UNBOUNDED): _NEEDS_SILL,
    (Feature.CENSORED, Feature.STEP_VARIANCE): (
        "The latent field has the variance 1 in every step already. Leave step_variance out."
    ),
    (Feature.CENSORED, Feature.LIKELIHOOD): (
        "The likelihood is that of exact values. Use estimate and fit."
    ),
    (Feature.CENSORED, Feature.BOUNDS): (
        "The correction for ties has no known spread. Use 'normal-score'."
    ),
    (Feature.CENSORED, Feature.OTHER_ESTIMATOR): (
        "The correction for ties is that of squared differences. Leave estimator out."
    ),
    (Feature.CENSORED, Feature.TIME_LAGS): (
        "Each step has its own threshold. Shape the data as (station, time), and pool over time."
    ),
    (Feature.TRANSFORM, Feature.CELL_MEANS): (
        "A transformed cell mean is not the mean of transformed values, so the result would not "
        "average back. Leave the transform out; limits may help."
    ),
    (Feature.PROBABILITIES, Feature.LIMITS): (
        "Kriged indicators are probabilities, which lie between 0 and 1. Leave limits out."
    ),
    (Feature.PROBABILITIES, Feature.SUMMARIES): (
        "Kriged indicators are probabilities already, with no normal error about them."
    ),
    (Feature.PROBABILITIES, Feature.SIMULATION): (
        "Members are normal fields. Simulate a variable, and apply thresholds."
    ),
    (Feature.LEARNED_TREND, Feature.PROBABILITIES): (
        "One regressor would serve all classes or thresholds alike. Give the covariates as drift."
    ),
    (Feature.LEARNED_TREND, Feature.BLOCK_MEANS): _LEARNED_AT_POINTS,
    (Feature.LEARNED_TREND, Feature.SHAPE_TARGET): _LEARNED_AT_POINTS,
    (Feature.LEARNED_TREND, Feature.AREAL_DATA): (
        "A regressor that is learned from means does not hold at points. Give the covariates as "
        "drift."
    ),
    (Feature.COLLOCATED, Feature.COKRIGING): (
        "The Markov model ties it to one variable. Make it a variable of the coregionalization."
    ),
    (Feature.COLLOCATED, Feature.UNBOUNDED): _NEEDS_SILL,
    (Feature.COLLOCATED, Feature.ONLY_MEAN): (
        "It tells of the field at a target, and not of the mean. Give it as drift."
    ),
    (Feature.STEP_VARIANCE, Feature.SPACE_TIME): (
        "That model kriges across the steps, so they share one sill. Use a spatial model."
    ),
    (Feature.KNOWN_MEAN, Feature.UNBOUNDED): _NEEDS_SILL,
    (Feature.ONLY_MEAN, Feature.UNBOUNDED): _NEEDS_SILL,
    (Feature.SIMULATION, Feature.UNBOUNDED): _NEEDS_SILL,
    (Feature.METRIC, Feature.ANISOTROPY): _NEEDS_OFFSETS,
    (Feature.METRIC, Feature.SPACE_TIME): _NEEDS_OFFSETS,
    (Feature.METRIC, Feature.AREAL_DATA): _NEEDS_OFFSETS,
    (Feature.METRIC, Feature.SHAPE_TARGET): _NEEDS_OFFSETS,
    (Feature.SHAPE_TARGET, Feature.BLOCK_SIZE): "Each shape is its own block. Leave the size out.",
    (Feature.WEIGHTS, Feature.SPACE_TIME): (
        "Weights are indexed by location alone. Use a spatial model."
    ),
    (Feature.WEIGHTS, Feature.COKRIGING): (
        "Weights are indexed by location alone. Use the model of one variable."
    ),
}


def refusal(first: Feature, second: Feature) -> str:
    """Word the error for a pair of the table."""
    return f"xvario cannot combine {first.value} with {second.value}. {REFUSED[first, second]}"


def refuse_pairs(is_used: Mapping[Feature, bool]) -> None:
    """Raise a ValueError if a call uses both features of a pair in the table."""
    for first, second in REFUSED:
        if is_used.get(first) and is_used.get(second):
            raise ValueError(refusal(first, second))


def as_markdown() -> str:
    """Write the table for the manual."""
    rows = [
        f"| {first.value} | {second.value} | {reason} |"
        for (first, second), reason in REFUSED.items()
    ]
    return "\n".join(["| This | with this | Why, and what to do |", "| --- | --- | --- |", *rows])
