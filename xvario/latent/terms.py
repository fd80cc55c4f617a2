"""Reading a term of the mean at the observations."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import xarray as xr

from xvario.inputs.classes import ClassTerm
from xvario.inputs.coordinates import Locations
from xvario.inputs.drift import OfCoordinates, at_observations
from xvario.inputs.field import Companion, Field, resolve, select_labels
from xvario.inputs.sampling import sample_at
from xvario.inputs.target import Target
from xvario.latent.supports import POINTS, Support
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing

# A number, an array, a variable's name, a function of the coordinates, or numbers for classes.
MeanTerm: TypeAlias = Companion | OfCoordinates | ClassTerm

# It is given the name of an argument, for its errors, and one of that argument's terms. It returns
# the term's values at some places.
TermReader: TypeAlias = Callable[[str, MeanTerm], xr.Variable]


@dataclass(frozen=True, eq=False, kw_only=True)
class AtObservations:
    """This `TermReader` gives a term's mean over the support of each observation.

    A variable that the data lack is sampled from the target. Along the dimensions `series`, which
    are kriged across, the target may have other labels than the data.
    """

    field: Field
    support: Support = POINTS
    target: Target | None = None
    series: Sequence[Hashable] = ()

    def __call__(self, argument: str, term: MeanTerm) -> xr.Variable:
        name = term.name if isinstance(term, ClassTerm) else term
        if isinstance(name, str) and self._is_in_target_alone(name):
            return self._sampled_from_target(argument, term, name)
        if self.support.is_point or not self._varies_within_support(term):
            return at_observations(self.field, argument, term)

        def at_nodes(nodes: Locations) -> xr.Variable:
            valueless = replace(self.field, locations=nodes, values=xr.Variable((), 0.0))
            return at_observations(valueless, argument, term)

        return self.support.mean(self.field.locations, at_nodes)

    def _is_in_target_alone(self, name: str) -> bool:
        """Tell whether only the target has a variable. An empty column of the data is none."""
        if self.target is None or name not in self.target.dataset.variables:
            return False
        return not self.field.has(name) or is_empty_beside_grid(name, self.field, self.target)

    def _varies_within_support(self, term: MeanTerm) -> bool:
        """Tell functions and gridded backgrounds from terms with one value for each observation."""
        if isinstance(term, xr.DataArray):
            return not set(term.dims) <= set(self.field.values.dims)
        return callable(term)

    def _sampled_from_target(self, argument: str, term: MeanTerm, name: str) -> xr.Variable:
        assert self.target is not None
        dataset = self.target.dataset
        if isinstance(term, ClassTerm):
            gridded = term.of(dataset, "the target")
        else:
            gridded = resolve(argument, name, dataset, "the target")
        check_steps_match(name, gridded, self.field, self.target)
        for dim in set(self.series).intersection(gridded.dims):
            labelled = xr.DataArray(gridded, {dim: dataset[dim]})
            labels = self.field.dataset.indexes[dim]
            gridded = select_labels(labelled, dim, labels, f"The target's {name!r}").variable
        sample = functools.partial(
            sample_at,
            target=self.target,
            variable=gridded,
            name=name,
            nearest=isinstance(term, ClassTerm),
        )
        return self.support.mean(self.field.locations, sample)


def is_empty_beside_grid(name: str, field: Field, target: Target) -> bool:
    """Tell whether no observation has a value of a variable that a gridded target could give."""
    column = field.dataset.variables[name]
    is_grid = len(target.locations.dims) >= len(target.locations.coordinates)
    return is_grid and not is_lazy(column) and bool(column.isnull().all())


def check_steps_match(name: str, gridded: xr.Variable, field: Field, target: Target) -> None:
    """Refuse a variable of the target that runs along steps which the data do not have."""
    unmatched = set(gridded.dims) - {*field.kept, *target.locations.dims}
    if unmatched:
        raise ValueError(
            f"The target's {name!r} runs along {listing(unmatched)}, but {field.name!r} does "
            "not. Give that dimension the name that it has in the data, or select from it."
        )
