"""A model's labelled parameters, aligned with the steps that it is applied to."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xvario.inputs.field import align
from xvario.models.base import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class StepParameters:
    """`values` are under the keys of `Model.parameters`; `labels` are those of their dimensions."""

    values: Mapping[str, xr.Variable]
    labels: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(cls, model: Model, dataset: xr.Dataset, across: Collection[Hashable]) -> Self:
        """One model serves all indices of the dimensions `across`."""
        aligned = {
            key: align(each, dataset, "The model", across)
            for key, each in model._labelled().items()
        }
        if aligned:
            xr.align(*aligned.values(), join="exact")
        return cls(
            values={key: each.variable for key, each in aligned.items()},
            labels={dim: each[dim].variable for each in aligned.values() for dim in each.indexes},
        )

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: size for each in self.values.values() for dim, size in each.sizes.items()}

    def blank(self, model: Model) -> Model:
        """The model for a graph, whose tasks put in the values of their own steps."""
        return model._with(dict.fromkeys(self.values, np.nan))._copy(diagnostics=None)
