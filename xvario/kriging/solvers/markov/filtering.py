"""Kalman's filter and smoother for the fields of a model at the stations.

The state x stacks the fields that last, turn or fade, each in a basis in which it is white. With
the loadings H, the transition Φ over a time lag, and fresh fields and errors of the covariance R,

    z = H x + noise,   Cov(x) = I,   E(x later | x) = Φ x.

The filter carries the mean m of x and its covariance P = I - G forward. A step has the innovations
e = W (z - H m), where W whitens H P Hᵀ + R. Those of all steps are L⁻¹z for the Cholesky factor L
of the dense covariance, so nothing is approximate. The smoother carries back r and N, what the
later steps say about an error in m and how precisely (Durbin and Koopman 2012, section 4.4).

A row is a series of values or a column of the drift. All rows pass through the same filter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from xvario.algebra.cholesky import Cholesky
from xvario.geometry.separation import Pairs
from xvario.geometry.support import WeightedPoints
from xvario.models.covariance import Covariance, PointModel
from xvario.models.persistence import MarkovTerm, count_fields
from xvario.runtime.types import Array

# A dense solve is the quicker for so few values, or for fewer than so many for each state.
_DENSE_UP_TO = 500
_VALUES_PER_STATE = 4

_LEAST_EIGENVALUE = 1e-15  # of the largest; anything below is rounding error
_REMEMBERED_TRANSITIONS = 64  # even steps have a few distinct lags, and uneven ones repeat none


def filter_pays(model: PointModel, stations: int, values: int) -> bool:
    """Tell whether a model can be filtered, and that is cheaper than a dense solve."""
    terms = model._markov_terms()
    if terms is None:
        return False
    states = stations * max(count_fields(terms), 1)
    return values > max(_DENSE_UP_TO, _VALUES_PER_STATE * states)


@dataclass(frozen=True, eq=False, kw_only=True)
class Timetable:
    """Sorts sites, each of which is a place and a time, into stations and steps."""

    stations: Array  # (station, column), at the time 0
    times: Array  # (step,), rising
    sites: list[Array]  # those of each step
    station_of_site: Array

    @classmethod
    def of(cls, points: Array, time_tolerance: float) -> Self:
        places, station_of_site = np.unique(points[:, :-1], axis=0, return_inverse=True)
        order = np.argsort(points[:, -1], kind="stable")
        site_times = points[order, -1]
        starts = np.flatnonzero(np.diff(site_times) > time_tolerance) + 1
        return cls(
            stations=np.column_stack([places, np.zeros(len(places))]),
            times=site_times[np.r_[0, starts]],
            sites=np.split(order, starts),
            station_of_site=station_of_site.ravel(),
        )


class Past(NamedTuple):
    """Holds what earlier steps say about the state at a time."""

    time: float
    means: Array  # (state, row): m
    explained: Array  # (state, state): G


class Hindsight(NamedTuple):
    """Holds what later steps add to the `Past` at a time."""

    time: float
    scores: Array  # (state, row): r
    information: Array  # (state, state): N


class Update(NamedTuple):
    """Holds the observations of one step, set against the past."""

    sites: Array
    stations: Array
    root: Array  # (site, site): W
    innovations: Array  # (site, row): e
    gains: Array  # (site, state): W H P, the covariance of the innovations with the state

    def applied_to(self, past: Past) -> Past:
        """Add this step to the past that it was set against."""
        means = past.means + self.gains.T @ self.innovations
        return Past(past.time, means, past.explained + self.gains.T @ self.gains)

    def smoothed(self, after: Hindsight) -> tuple[Array, Array]:
        """Return C⁻¹ rows at this step's sites, and the block of C⁻¹ among them."""
        duals = self.root.T @ (self.innovations - self.gains @ after.scores)
        inner = np.eye(len(self.sites)) + self.gains @ after.information @ self.gains.T
        return duals, self.root.T @ inner @ self.root


class TargetCovariances(NamedTuple):
    """Holds how targets covary with the state at their own time, and with the fresh fields."""

    states: Array  # (state, target)
    fresh: Array  # (station, target)


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpace:
    """Holds H, R and Φ of one model on one timetable."""

    timetable: Timetable
    terms: Sequence[MarkovTerm[PointModel]]
    loadings: Array  # (station, state): H
    projections: list[Array | None]  # of each term that is carried: from covariances to its states
    fresh: Array  # (station, station): R without the errors
    errors: Array  # (site,)

    @classmethod
    def of(cls, covariance: Covariance, timetable: Timetable, errors: Array) -> Self:
        terms = covariance.model._markov_terms()
        assert terms is not None
        count = len(timetable.stations)
        pairs = Pairs(covariance.ruler, timetable.stations, timetable.stations)
        loadings = [np.empty((count, 0))]
        projections: list[Array | None] = []
        fresh = np.zeros((count, count))
        for term in terms:
            matrix = term.weight * covariance.of_part(term.space).among(pairs)
            if term.is_fresh:
                fresh += matrix
                projections.append(None)
                continue
            levels, axes = np.linalg.eigh(matrix)
            least = max(_LEAST_EIGENVALUE * levels[-1], np.finfo(float).tiny)
            deviations = np.sqrt(levels.clip(min=least))
            # Of the two fields of a cycle, only the first is seen. The second turns into it.
            loadings += [axes * deviations, np.zeros((count, count * (term.fields - 1)))]
            projections.append((axes / deviations).T)
        return cls(
            timetable=timetable,
            terms=terms,
            loadings=np.hstack(loadings),
            projections=projections,
            fresh=fresh,
            errors=errors,
        )

    @property
    def scale(self) -> float:
        """Give the largest variance, to which tolerances refer."""
        return float(((self.loadings**2).sum(axis=1) + self.fresh.diagonal()).max())

    def reading(self, covariance: Covariance, places: WeightedPoints) -> TargetCovariances:
        """Find how some places covary with the fields at the stations."""
        stations = self.timetable.stations
        count = places.points.shape[1]
        # Time plays no part here. Without it, the means over a shape are remembered for all steps.
        timeless = places.points.copy()
        timeless[..., -1] = 0.0
        places = replace(places, points=timeless)
        states = [np.empty((0, count))]
        fresh = np.zeros((len(stations), count))
        for term, projection in zip(self.terms, self.projections, strict=True):
            towards = term.weight * covariance.of_part(term.space).to_places(stations, places)
            if projection is None:
                fresh += towards
            else:
                unseen = np.zeros((len(stations) * (term.fields - 1), count))
                states += [projection @ towards, unseen]
        return TargetCovariances(np.vstack(states), fresh)

    def no_past(self, rows: int) -> Past:
        """Give the prior, which is the same at every time."""
        states = self.loadings.shape[1]
        return Past(0.0, np.zeros((states, rows)), np.zeros((states, states)))

    def no_hindsight(self, rows: int) -> Hindsight:
        return Hindsight(*self.no_past(rows))

    def forward_to(self, time: float, past: Past) -> Past:
        transition = self._transition(abs(time - past.time))
        explained = _mixed(transition, _mixed(transition, past.explained).T)
        return Past(time, _mixed(transition, past.means), explained)

    def back_to(self, time: float, after: Hindsight) -> Hindsight:
        transition = self._transition(abs(after.time - time)).T
        information = _mixed(transition, _mixed(transition, after.information).T)
        return Hindsight(time, _mixed(transition, after.scores), information)

    @cached_property
    def _transitions(self) -> dict[float, Array]:
        return {}

    def _transition(self, lag: float) -> Array:
        """Build Φ over (field, field). It is the same for every station."""
        if lag in self._transitions:
            return self._transitions[lag]
        matrix = np.zeros((count_fields(self.terms),) * 2)
        first = 0
        for term in self.terms:
            if term.fields:
                fields = slice(first, first + term.fields)
                matrix[fields, fields] = term.transition(lag)
                first = fields.stop
        if len(self._transitions) < _REMEMBERED_TRANSITIONS:
            self._transitions[lag] = matrix
        return matrix

    def filtered(self, rows: Array, steps: range, past: Past) -> Iterator[tuple[Update, Past]]:
        """Yield the update of each step, with the past that includes it.

        `rows` run over (row, site). A singular covariance raises `NotPositiveDefiniteError`.
        """
        timetable = self.timetable
        for step in steps:
            past = self.forward_to(timetable.times[step], past)
            sites = timetable.sites[step]
            stations = timetable.station_of_site[sites]
            loadings = self.loadings[stations]
            with_state = loadings - loadings @ past.explained
            matrix = with_state @ loadings.T + self.fresh[stations][:, stations]
            matrix.flat[:: len(sites) + 1] += self.errors[sites]
            root = Cholesky.of(matrix).inverse_root()
            innovations = root @ (rows[:, sites].T - loadings @ past.means)
            update = Update(sites, stations, root, innovations, root @ with_state)
            past = update.applied_to(past)
            yield update, past

    def including(self, update: Update, after: Hindsight) -> Hindsight:
        """Add a step to the hindsight from the steps after it, which is at that step's time."""
        loadings = update.root @ self.loadings[update.stations]
        gains = update.gains
        scores = after.scores + loadings.T @ (update.innovations - gains @ after.scores)
        informed = gains @ after.information
        inner = np.eye(len(gains)) + informed @ gains.T
        half_change = loadings.T @ (inner @ loadings / 2 - informed)
        return Hindsight(after.time, scores, after.information + half_change + half_change.T)


def _mixed(transition: Array, states: Array) -> Array:
    """Apply a transition over (field, field) to an array whose first axis is (field, station)."""
    if not len(transition):
        return states
    return (transition @ states.reshape(len(transition), -1)).reshape(states.shape)


def kriged_rows(
    reading: TargetCovariances, past: Past, update: Update | None, after: Hindsight
) -> tuple[Array, Array]:
    """Return cᵀC⁻¹ rows over (row, target) and cᵀC⁻¹c, for targets at one time.

    `past` and `after` are at that time. Neither includes the `update` of a step that is at it.
    """
    states = reading.states
    known = past.explained @ states
    kriged = past.means.T @ states
    explained = (states * known).sum(axis=0)
    with_state = states - known
    if update is not None:
        with_innovations = update.gains @ states + update.root @ reading.fresh[update.stations]
        kriged += update.innovations.T @ with_innovations
        explained += (with_innovations**2).sum(axis=0)
        with_state -= update.gains.T @ with_innovations
    kriged += after.scores.T @ with_state
    explained += (with_state * (after.information @ with_state)).sum(axis=0)
    return kriged, explained
