"""The free fields that a posterior conditions: drawn at its observations and at its targets."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xvario.inputs.coordinates import Locations
from xvario.inputs.field import chunked, elementwise
from xvario.kriging.posterior import Posterior
from xvario.latent.supports import Support
from xvario.models.coregionalization import Coregionalization
from xvario.runtime import hashing
from xvario.runtime.chunks import fit_chunks, regular_chunks
from xvario.runtime.types import Array, ChunkSizes, Sizes
from xvario.simulation.graph import Ensemble

# Making a member's waves costs about as much as summing them at this many points.
_POINTS_PER_DRAW = 1024

# A block of the free field at the observations holds at most so many sites, and so many values.
_SITES_PER_BLOCK = 250_000
_VALUES_PER_BLOCK = 4e6
_FEWEST_NODES_PER_BLOCK = 4096

_MOST_MEMBERS = 2**24  # the stride between the random keys of one step and the next

# These keep each kind of random number apart from all others.
_MEASUREMENT_STREAM = 2**40
_TARGET_STREAM = 2**42
_COEFFICIENT_STREAM = 2**43


@dataclass(frozen=True, eq=False, kw_only=True)
class _Places:
    """A free field is drawn as means over this `support`, along `dims` in these `chunks`."""

    support: Support
    locations: Locations
    time: xr.Variable | None
    dims: tuple[Hashable, ...]
    chunks: ChunkSizes


@dataclass(frozen=True, eq=False)
class FreeMembers:
    """These are the `FreeFields` of an ensemble, for one posterior."""

    posterior: Posterior
    ensemble: Ensemble

    @property
    def seed(self) -> int:
        return self.ensemble.generator.seed

    @property
    def keys(self) -> xr.Variable:
        return self.ensemble.step * _MOST_MEMBERS + self.ensemble.member

    def at_targets(self, index: int) -> xr.Variable:
        return _mean_over(self.ensemble, self._targets, self._component(index))

    def unrelated_at_targets(self) -> xr.Variable:
        other_seed = int(hashing.mix(self.seed, 1) >> np.uint64(1))
        generator = replace(self.ensemble.generator, seed=other_seed)
        unrelated = replace(self.ensemble, generator=generator)
        return _mean_over(unrelated, self._targets, self._component(0))

    def at_observations(self, index: int) -> xr.Variable:
        problem = self.posterior.problem
        destination = self.posterior.destination
        places = _Places(
            support=problem.support,
            locations=problem.variables[index].field.locations,
            time=problem.timeline.times if problem.timeline else None,
            dims=tuple(self._observed_sizes(index)),
            chunks=self._observed_chunks(index),
        )
        # Point targets that tile a cell keep their nugget, so the cell's mean must hold it too.
        is_tiled_by_points = (
            problem.support.keeps_totals
            and destination.support.is_point
            and destination.target.locations.lattices() is not None
        )
        component = self._component(index)
        return _mean_over(self.ensemble, places, component, keeps_nugget=is_tiled_by_points)

    def measurement_errors(self, index: int) -> xr.Variable:
        stream = _MEASUREMENT_STREAM + index
        return self._noise(stream, self._observed_sizes(index), self._observed_chunks(index))

    def noise_at_targets(self, index: int) -> xr.Variable:
        destination = self.posterior.destination
        return self._noise(_TARGET_STREAM + index, destination.places, destination.chunks)

    def coefficient(self, index: int, number: int, lasts: bool) -> xr.Variable:
        keys = [self.ensemble.member] if lasts else [self.ensemble.member, self.ensemble.step]
        drawn = elementwise(hashing.normal, self.seed, _COEFFICIENT_STREAM + index, number, *keys)
        return chunked(drawn, self.posterior.destination.chunks) if self.ensemble.lazy else drawn

    def _noise(self, stream: int, sizes: Sizes, chunks: ChunkSizes) -> xr.Variable:
        """Draw a standard normal number for each member, step and position along these sizes."""
        positions = [xr.Variable(dim, np.arange(size)) for dim, size in sizes.items()]
        keys = [self.ensemble.member, self.ensemble.step, *positions]
        if self.ensemble.lazy:
            keys = [chunked(key, chunks) if key.ndim else key for key in keys]
        return elementwise(_standard_normal, *keys, seed=self.seed, stream=stream)

    @property
    def _targets(self) -> _Places:
        destination = self.posterior.destination
        return _Places(
            support=destination.support,
            locations=destination.locations,
            time=destination.time,
            dims=tuple(destination.places),
            chunks=destination.chunks,
        )

    def _component(self, index: int) -> xr.Variable:
        """Give a variable's position in the model."""
        model = self.ensemble.generator.model
        name = self.posterior.problem.variables[index].name
        return xr.Variable((), model.index(name) if isinstance(model, Coregionalization) else 0)

    def _observed_sizes(self, index: int) -> Sizes:
        problem = self.posterior.problem
        return {**problem.series, **problem.variables[index].field.locations.sizes}

    def _observed_chunks(self, index: int) -> ChunkSizes:
        """Follow the result's chunks along the steps, and the data's along the observations."""
        of_result = self.posterior.destination.chunks
        of_data = self.posterior.problem.variables[index].field.values.chunksizes
        sizes = self._observed_sizes(index)
        wanted = [max(of_data.get(dim, [size])) for dim, size in sizes.items()]
        budget = min(_SITES_PER_BLOCK, _VALUES_PER_BLOCK / max(of_result["member"]))
        fitted = fit_chunks([*sizes.values()], wanted, budget)
        return {**of_result, **dict(zip(sizes, fitted, strict=True))}


def _nodes_at_once(ensemble: Ensemble, places: _Places) -> int:
    """Choose how many nodes of each place to draw together. Each draw makes the waves anew."""
    points = math.prod(sum(places.chunks[dim]) for dim in places.dims)
    realisations = ensemble.member.size * ensemble.step.size
    points_per_draw = min(_POINTS_PER_DRAW, int(_VALUES_PER_BLOCK / max(realisations, 1)))
    return max(1, points_per_draw // max(points, 1))


def _mean_over(
    ensemble: Ensemble, places: _Places, component: xr.Variable, *, keeps_nugget: bool = False
) -> xr.Variable:
    """Draw the mean of the free field over each place. The nugget averages out of any extent."""
    support = places.support
    locations = places.locations

    def at_points() -> xr.Variable:
        return ensemble.draw(
            locations.coordinates, places.time, component, places.dims, places.chunks
        )

    if support.is_point:
        return at_points()
    smooth = ensemble if keeps_nugget else ensemble.without_nugget()

    def at_nodes(nodes: Locations) -> xr.Variable:
        if nodes.sizes == locations.sizes:  # one node of every place
            return smooth.draw(
                nodes.coordinates, places.time, component, places.dims, places.chunks
            )
        if len(nodes.dims) > len(locations.dims):  # several nodes of every place
            dim = nodes.dims[0]
            chunks = {**places.chunks, dim: (nodes.sizes[dim],)}
            dims = (dim, *places.dims)
            return smooth.draw(nodes.coordinates, places.time, component, dims, chunks)
        ((dim, count),) = nodes.sizes.items()  # all nodes of all shapes
        length = max(*places.chunks[dim], _FEWEST_NODES_PER_BLOCK)
        chunks = {**places.chunks, dim: regular_chunks(count, length)}
        time = None if places.time is None else support.nodes(locations).repeat(places.time)
        lazy = replace(smooth, lazy=True)
        return lazy.draw(nodes.coordinates, time, component, places.dims, chunks)

    means = support.mean(locations, at_nodes, _nodes_at_once(ensemble, places))
    is_extended = support.is_extended(locations)
    if not is_extended.all():
        means = means.where(is_extended, at_points())
    return chunked(means, places.chunks) if ensemble.lazy else means.compute()


def _standard_normal(*keys: Array, seed: int, stream: int) -> Array:
    return hashing.normal(seed, stream, *keys)
