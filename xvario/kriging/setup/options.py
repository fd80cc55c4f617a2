"""The arguments that `krige`, `cross_validate` and `simulate` share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import Names
from xvario.inputs.times import Duration
from xvario.kriging.setup.collocated import Collocated, as_collocated
from xvario.latent.options import DataOptions, PerVariable
from xvario.latent.trend import Trend
from xvario.runtime.errors import as_list, positive_number, whole_number


@dataclass(frozen=True)
class Neighborhood:
    """The observations that a target is kriged from. Ties go to the one that comes first.

    Near observations screen distant ones, so a few dozen give nearly the map of all, at a cost that
    does not grow with their number. ``neighbors=32`` is short for ``Neighborhood(32)``.

    Parameters
    ----------
    count
        At most this many of the nearest valid observations; in cokriging, of each variable.
    radius
        None from further away than this (km on the sphere; a depth counts as in the model). It adds
        a variable ``{name}_neighbors``, the number used, to the result.
    min_count
        A target with fewer is flagged. With 0, simple kriging falls back on the mean.
    anisotropic
        Measure nearness as the model's anisotropy does, so that `radius` is along its major axis.
    time_radius
        With a space-time model: none from further in time than this duration or number. Without
        it, series are searched `count` steps back and ahead.
    velocity
        With a space-time model: the distance that is as near as one unit of time. By default it
        follows from the model.
    sectors
        Take at most count / sectors from each of this many equal sectors, the first of which starts
        at north. That keeps a cluster, or a track, on one side from supplying all neighbours.
    scales
        Take count / scales of the nearest from each of this many sets of the observations, each a
        sixth as dense as the one before. The sparse sets reach far and to all sides, which in a
        large gap is better than the nearest alone. It still skips most of the gap's rim, so it is
        not kriging from all observations. ``neighbors="all"`` is.

    References
    ----------
    Deutsch and Journel (1998), GSLIB: Geostatistical Software Library and User's Guide.

    Examples
    --------
    A target with no observation within the radius is NaN, and its status says why:

    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 3.0], {"x": [0, 2]})
    >>> near = xv.Neighborhood(count=8, radius=5)
    >>> line.vario.krige(model=xv.Power(), target={"x": [1, 50]}, neighbors=near).value.values
    array([ 2., nan])
    """

    count: int | None = None
    radius: float | None = None
    min_count: int = 1
    anisotropic: bool = False
    time_radius: Duration | None = None
    velocity: float | None = None
    sectors: int = 1
    scales: int = 1

    def __post_init__(self) -> None:
        whole_number("min_count", self.min_count, 0)
        if isinstance(self.count, str) and self.count == "all":
            raise ValueError(
                "neighbors='all' takes no radius or other limit. Give it alone, or give a count."
            )
        if self.count is not None and whole_number("neighbors", self.count) < self.min_count:
            raise ValueError(f"min_count={self.min_count} exceeds count={self.count}.")
        if whole_number("sectors", self.sectors) > (self.count or 1):
            raise ValueError(f"sectors={self.sectors} needs a count of at least that many.")
        if whole_number("scales", self.scales) * self.sectors > (self.count or 1):
            raise ValueError(
                f"scales={self.scales} needs a count of at least one for each, in each sector."
            )
        if self.radius == np.inf:
            object.__setattr__(self, "radius", None)
        for name in ("radius", "velocity"):
            if getattr(self, name) is not None:
                positive_number(name, getattr(self, name))

    @property
    def is_global(self) -> bool:
        return self.count is None and self.radius is None and self.time_radius is None

    @property
    def allows_sparse_factor(self) -> bool:
        """Tell whether a large global system may be solved approximately."""
        return False

    @property
    def setting(self) -> object:
        """Give what a result records as its ``neighbors``."""
        return None if self.is_global else self


class _AllObservations(Neighborhood):
    """Stands for ``neighbors="all"``: global kriging, for any number of observations."""

    @property
    def allows_sparse_factor(self) -> bool:
        return True

    @property
    def setting(self) -> object:
        return "all"


NeighborsLike: TypeAlias = int | Literal["all"] | Neighborhood | None


def as_neighborhood(neighbors: NeighborsLike) -> Neighborhood:
    if isinstance(neighbors, str):
        if neighbors != "all":
            raise ValueError(
                f"neighbors={neighbors!r} must be a whole number, 'all' or an xv.Neighborhood."
            )
        return _AllObservations()
    return neighbors if isinstance(neighbors, Neighborhood) else Neighborhood(neighbors)


@dataclass(frozen=True)
class Block:
    """The support that is averaged over, centred on each target.

    Block kriging predicts the mean of the field over the block. Small-scale variation averages out,
    the nugget entirely, so its variance is below that of a point.

    Parameters
    ----------
    size
        The side, or each side (east first), in the coordinates' units: degrees on the sphere.
        ``"cell"`` is the spacing of a regular target.
    points
        How many points along each side stand for the block. By default 4, or 64 on a line; and
        more where that is needed to bring the variance within 1% of the integral's. For a target of
        polygons or lines, about the square of this stand for each.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import xvario as xv
    >>> soil, model = xv.datasets.soil_samples(), xv.Spherical(range=600, nugget=0.2)
    >>> centre = {"x": [1000], "y": [1000]}
    >>> point = soil.vario.krige("zinc", model=model, target=centre)
    >>> mean = soil.vario.krige("zinc", model=model, target=centre, block=xv.Block(200))
    >>> bool(mean.zinc_variance < point.zinc_variance)
    True
    """

    size: float | Sequence[float] | str = "cell"
    points: int | None = None

    def __post_init__(self) -> None:
        size = self.size
        if not self.is_cell:
            sides = tuple(positive_number("block", side) for side in np.atleast_1d(size).tolist())
            object.__setattr__(self, "size", sides if np.ndim(size) else sides[0])
        if self.points is not None:
            whole_number("points", self.points)

    @property
    def is_cell(self) -> bool:
        """Tell whether each block is a cell of the target."""
        return isinstance(self.size, str) and self.size == "cell"


BlockLike: TypeAlias = float | Sequence[float] | str | Block | None


def as_block(block: BlockLike) -> Block | None:
    if isinstance(block, bool | np.bool_):
        return Block() if block else None
    return block if isinstance(block, Block | None) else Block(block)


@dataclass(frozen=True, eq=False, kw_only=True)
class KrigingOptions(DataOptions):
    """These add the arguments of the kriging system to those that describe the data."""

    neighbors: NeighborsLike = None
    block: BlockLike = None
    coords: Names = None
    metric: MetricLike = None
    only_mean: bool = False
    step_variance: PerVariable[float] = None
    support: str | None = None
    collocated: str | Collocated | None = None

    @property
    def names(self) -> list[str]:
        """List the words among the terms of the mean, which may name variables of the target."""
        terms = [*as_list(self.mean), *as_list(self.drift)]
        terms += self.trend.names if isinstance(self.trend, Trend) else as_list(self.trend)
        collocated = as_collocated(self.collocated)
        if collocated:
            terms.append(collocated.name)
        return [term for term in terms if isinstance(term, str)]
