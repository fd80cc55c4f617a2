"""Applying ``transform=`` to labelled values."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import dask
import numpy as np
import xarray as xr

from xvario.inputs.classes import is_categorical, with_class_codes
from xvario.inputs.field import Data, Field, elementwise
from xvario.inputs.layouts import as_dataset
from xvario.runtime import hashing
from xvario.runtime.chunks import block_indices, block_slices, flat_positions, is_lazy
from xvario.runtime.errors import check_finite, choose, plain, warn
from xvario.runtime.types import Array, Attrs
from xvario.transforms import normalizers
from xvario.transforms.base import Transform
from xvario.transforms.censored import Censored, latent_scores
from xvario.transforms.indicators import Classes, Indicator, indicate
from xvario.transforms.normal_scores import NormalScore
from xvario.transforms.normalizers import PowerFamily

TransformLike: TypeAlias = str | Transform | None

# A transform is fitted to a seeded sample of about this many values, if there are more.
FIT_SAMPLE = 2_000_000

_BY_NAME: dict[str, type[Transform]] = {
    "log": normalizers.Log,
    "box-cox": normalizers.BoxCox,
    "yeo-johnson": normalizers.YeoJohnson,
    "modulus": normalizers.Modulus,
    "manly": normalizers.Manly,
    "normal-score": NormalScore,
    "censored": Censored,
    "classes": Classes,
}


def as_transform(transform: TransformLike) -> Transform | None:
    """Look up a transform that is given by its name."""
    if transform is None or isinstance(transform, Transform):
        return transform
    if isinstance(transform, str) and plain(transform) == "indicator":
        raise ValueError("An indicator needs a threshold: transform=xv.Indicator(500).")
    name = transform.removesuffix("s") if "score" in str(transform) else transform
    return _BY_NAME[choose("transform", name, _BY_NAME)]()


def as_recorded(transform: TransformLike, recorded: str | None) -> Transform | None:
    """Give an open exponent the value that a model was fitted with, as its provenance `recorded`.

    Fitting it anew to other data would put them on another scale than the model's.
    """
    chosen = as_transform(transform)
    if not isinstance(chosen, PowerFamily) or chosen.is_fitted:
        return chosen
    number = r"[-+.\de]+"
    pattern = rf"{type(chosen).__name__}\((lmbda={number}(?:, centre={number})?)"
    arguments = re.match(pattern, recorded or "")
    if arguments is None:
        return chosen
    pairs = re.findall(r"(\w+)=([^,]+)", arguments[1])
    fitted: Attrs = {name: float(value) for name, value in pairs}
    return replace(chosen, **fitted)


def readable(
    data: Data, names: Sequence[str | None], transform: object
) -> tuple[Data, Sequence[str | None]]:
    """Number the classes of a variable that is to be transformed as classes, and name it."""
    is_classes = isinstance(transform, str | Classes) and as_transform(transform) == Classes()
    if not is_classes or len(names) != 1:
        return data, names
    dataset, name = with_class_codes(as_dataset(data), names[0])
    return dataset, [name]


def transformed(field: Field, transform: TransformLike) -> tuple[Field, Transform | None]:
    """Return the field in the transformed space, and the transform with all its parameters."""
    chosen = as_transform(transform)
    if chosen is None or not chosen.gives_probabilities:
        _warn_of_classes(field)
    if chosen is None:
        return field, None
    if not chosen.is_fitted:
        chosen = chosen.fit(_sample(field.values.transpose(*field.kept, *field.locations.dims)))
    return _applied(chosen, field), chosen


def _warn_of_classes(field: Field) -> None:
    original = field.dataset.variables[field.name]
    has_many_flags = np.size(original.attrs.get("flag_values", ())) > 2  # two make an indicator
    if has_many_flags and is_categorical(original):
        warn(
            f"{field.name!r} holds classes, but is treated as a quantity. For their probabilities "
            "pass transform='classes'."
        )


@functools.singledispatch
def _applied(transform: Transform, field: Field) -> Field:
    """Map each value by itself. The transforms that need labels have their own cases below."""
    return field.with_values(elementwise(_forward, field.values, transform=transform))


@_applied.register
def _as_scores(transform: Censored, field: Field) -> Field:
    return latent_scores(field, transform.limit)


@_applied.register
def _as_class_indicators(transform: Classes, field: Field) -> Field:
    if "class" not in field.dataset.dims:
        raise ValueError(
            "transform='classes' is for one variable, in estimate, krige and cross_validate."
        )
    numbers = xr.Variable("class", np.arange(field.dataset.sizes["class"]))
    return field.with_values((numbers == field.values).where(field.values.notnull()))


@_applied.register
def _as_threshold_indicators(transform: Indicator, field: Field) -> Field:
    levels = np.array(transform.threshold)
    threshold = xr.Variable(("threshold",) if levels.ndim else (), levels)
    values = elementwise(indicate, field.values, threshold)
    return replace(field, dataset=field.dataset.assign_coords(threshold=threshold), values=values)


def transform_settings(field: Field, transform: Transform | None, given: TransformLike) -> Attrs:
    """Record the fitted transform, and the size of the sample if it was fitted to one."""
    unfitted = as_transform(given)
    was_fitted_here = unfitted is not None and not unfitted.is_fitted
    was_sampled = was_fitted_here and field.values.size > FIT_SAMPLE
    return {"transform": transform, "transform_sample": FIT_SAMPLE if was_sampled else None}


def _forward(values: Array, transform: Transform) -> Array:
    check_finite(values, "The variable")
    transform.check(values)
    return transform.forward(np.asarray(values, dtype=np.float64))


def _sample(values: xr.Variable) -> Array:
    """Load all values, or of too many a sample that does not depend on their chunks."""
    if values.size <= FIT_SAMPLE:
        return np.asarray(values.data)
    array = values.data if is_lazy(values) else values.chunk("auto").data
    slices = block_slices(array.chunks)
    blocks = array.to_delayed()
    parts = []
    for index in block_indices(array.chunks):
        region = [along[position] for along, position in zip(slices, index, strict=True)]
        parts.append(dask.delayed(_thin)(blocks[index], array.shape, region))
    return np.sort(np.concatenate(dask.compute(*parts)))


def _thin(block: Array, shape: tuple[int, ...], slices: list[slice]) -> Array:
    """Keep each value of a block by a hash of its position in the whole array."""
    share = FIT_SAMPLE / np.prod(shape, dtype=float)
    return block.ravel()[hashing.uniform(flat_positions(shape, slices)) < share]
