"""Applying ``transform=`` to labelled values."""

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
from xvario.transforms.censored import Censored, latent_scores
from xvario.transforms.normalizers import Classes, Indicator, PowerFamily, Transform

TransformLike: TypeAlias = str | Transform | None

# A transform is fitted to a seeded sample of about this many values, if there are more.
FIT_SAMPLE = 2_000_000

_BY_NAME: dict[str, type[Transform]] = {
    "log": normalizers.Log,
    "box-cox": normalizers.BoxCox,
    "yeo-johnson": normalizers.YeoJohnson,
    "modulus": normalizers.Modulus,
    "manly": normalizers.Manly,
    "normal-score": normalizers.NormalScore,
    "censored": Censored,
    "classes": Classes,
}


def as_transform(transform: TransformLike) -> Transform | None:
    if transform is None or isinstance(transform, Transform):
        return transform
    if isinstance(transform, str) and plain(transform) == "indicator":
        raise ValueError("An indicator needs a threshold: transform=xv.Indicator(500).")
    singular = transform.removesuffix("s") if "score" in str(transform) else transform
    return _BY_NAME[choose("transform", singular, _BY_NAME)]()


def as_recorded(transform: TransformLike, recorded: str | None) -> Transform | None:
    """An open exponent takes the value that a model was fitted with, not a new one."""
    chosen = as_transform(transform)
    found = re.match(
        rf"{type(chosen).__name__}\((lmbda=[-+.\de]+(?:, centre=[-+.\de]+)?)", recorded or ""
    )
    if found and isinstance(chosen, PowerFamily) and not chosen.is_fitted:
        fitted: Attrs = {
            name: float(value) for name, value in re.findall(r"(\w+)=([^,]+)", found[1])
        }
        return replace(chosen, **fitted)
    return chosen


def readable(
    data: Data, names: Sequence[str | None], transform: object
) -> tuple[Data, Sequence[str | None]]:
    """Data whose variables hold numbers, even if they are to be transformed as classes."""
    if (
        isinstance(transform, str | Classes)
        and isinstance(as_transform(transform), Classes)
        and len(names) == 1
    ):
        dataset, name = with_class_codes(as_dataset(data), names[0])
        return dataset, [name]
    return data, names


def transformed(field: Field, transform: TransformLike) -> tuple[Field, Transform | None]:
    """The field in the transformed space, and the transform with all its parameters."""
    chosen = as_transform(transform)
    if isinstance(chosen, Censored):
        return latent_scores(field, chosen.limit), chosen
    if isinstance(chosen, Classes):
        if "class" not in field.dataset.dims:
            raise ValueError(
                "transform='classes' is for one variable, in estimate, krige and cross_validate."
            )
        numbers = xr.Variable("class", np.arange(field.dataset.sizes["class"]))
        return field.with_values((numbers == field.values).where(field.values.notnull())), chosen
    original = field.dataset.variables[field.name]
    if (
        np.size(original.attrs.get("flag_values", ())) > 2
        and not isinstance(chosen, Indicator)
        and is_categorical(original)
    ):
        warn(
            f"{field.name!r} holds classes, but is treated as a quantity. For their probabilities "
            "pass transform='classes'."
        )
    if chosen is None:
        return field, None
    if not chosen.is_fitted:
        chosen = chosen.fit(_sample(field.values.transpose(*field.kept, *field.locations.dims)))
    if not isinstance(chosen, Indicator):
        return field.with_values(elementwise(_forward, field.values, transform=chosen)), chosen
    threshold = xr.Variable(("threshold",) * np.ndim(chosen.threshold), np.array(chosen.threshold))
    values = elementwise(normalizers.indicate, field.values, threshold)
    dataset = field.dataset.assign_coords(threshold=threshold)
    return replace(field, dataset=dataset, values=values), chosen


def transform_settings(field: Field, transform: Transform | None, given: TransformLike) -> Attrs:
    original = as_transform(given)
    sampled = original is not None and not original.is_fitted and field.values.size > FIT_SAMPLE
    return {"transform": transform, "transform_sample": FIT_SAMPLE if sampled else None}


def _forward(values: Array, transform: Transform) -> Array:
    check_finite(values, "The variable")
    transform.check(values)
    return transform.forward(np.asarray(values, dtype=np.float64))


def _sample(values: xr.Variable) -> Array:
    data = values.data
    if values.size <= FIT_SAMPLE:
        return np.asarray(data)
    data = data if is_lazy(data) else values.chunk("auto").data
    slices, blocks = block_slices(data.chunks), data.to_delayed()
    parts = []
    for index in block_indices(data.chunks):
        region = [along[i] for along, i in zip(slices, index, strict=True)]
        parts.append(dask.delayed(_thin)(blocks[index], data.shape, region))
    return np.sort(np.concatenate(dask.compute(*parts)))


def _thin(block: Array, shape: tuple[int, ...], slices: list[slice]) -> Array:
    share = FIT_SAMPLE / np.prod(shape, dtype=float)
    return block.ravel()[hashing.uniform(flat_positions(shape, slices)) < share]
