"""Many small bounded least-squares problems at once.

SciPy solves one at a time, at milliseconds each; a fit has several starts for each of thousands
of steps, so here the first axis of every array runs over problems.
"""

from collections.abc import Callable

import numpy as np

from xvario.runtime.types import Array

# Given points (problem, parameter) and the row that each belongs to: the residuals.
Residuals = Callable[[Array, Array], Array]

_ITERATIONS = 200
_DIFFERENCE = 1e-7
_DAMPING_TRIALS = np.array([1e-3, 0.1, 1.0, 30.0])
_LONGEST_STEP = 1.5


def cost(residuals: Array) -> Array:
    return np.nan_to_num(
        np.einsum("...k,...k->...", residuals, residuals), nan=np.inf, posinf=np.inf
    )


def _solve_free(normal: Array, right: Array, free: Array, ridge: Array) -> Array:
    """Solve for the free unknowns; the others are 0."""
    eye = np.eye(right.shape[-1])
    system = np.where(free[..., None] & free[..., None, :], normal + ridge * eye, eye)
    return np.linalg.solve(system, np.where(free, right, 0.0)[..., None])[..., 0]


def bounded_linear(design: Array, target: Array, low: Array, high: Array) -> Array:
    """Minimise |x @ design - target| within bounds, by an active-set iteration."""
    norms = np.sqrt(np.einsum("nlk,nlk->nl", design, design))
    norms[norms == 0] = 1.0
    design = design / norms[..., None]
    normal, right = design @ design.swapaxes(1, 2), (design @ target[..., None])[..., 0]
    low, high = low * norms, high * norms
    free, x = np.ones(right.shape, bool), np.zeros(right.shape)
    for _ in range(2 * right.shape[1] + 2):
        held = np.where(free, 0.0, x)
        pull = right - (normal @ held[..., None])[..., 0]
        trial = held + _solve_free(normal, pull, free, np.array(1e-13))
        x = np.clip(trial, low, high)
        pull = right - (normal @ trial[..., None])[..., 0]
        feasible = (x == trial).all(axis=1, keepdims=True)
        released = ~free & feasible & np.where(x <= low, pull > 1e-12, pull < -1e-12)
        if feasible.all() and not released.any():
            break
        free = (free & (x == trial)) | released
    return x / norms


def minimise(
    residuals: Residuals, x: Array, rows: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Levenberg-Marquardt within a box. Returns the points, their costs, and which converged."""
    x, size = x.copy(), x.shape[1]
    current = residuals(x, rows)
    damping, active = np.full(len(x), 1e-2), np.flatnonzero(np.isfinite(cost(current)) & (size > 0))

    def at(points: Array) -> Array:
        found = residuals(points.reshape(-1, size), rows[active].repeat(points.shape[1]))
        return found.reshape(*points.shape[:2], -1)

    for _ in range(_ITERATIONS):
        if not len(active):
            break
        here, residual = x[active], current[active]
        delta = np.where(here + _DIFFERENCE > high, -_DIFFERENCE, _DIFFERENCE)[..., None]
        jacobian = np.nan_to_num(
            (at(here[:, None] + delta * np.eye(size)) - residual[:, None]) / delta
        )
        normal, descent = (
            jacobian @ jacobian.swapaxes(1, 2),
            -(jacobian @ residual[..., None])[..., 0],
        )
        free = ~(((here <= low) & (descent < 0)) | ((here >= high) & (descent > 0)))
        dampings = damping[active, None] * _DAMPING_TRIALS
        ridge = dampings * (np.einsum("npp->n", normal)[:, None] + 1e-20)
        steps = _solve_free(
            normal[:, None], descent[:, None], free[:, None], ridge[..., None, None]
        )
        steps /= np.maximum(np.abs(steps).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1.0)
        trials = np.clip(here[:, None] + steps, low, high)
        found = at(trials)
        best = np.arange(len(active)), cost(found).argmin(axis=1)
        before, after = cost(residual), cost(found[best])
        better = after < before
        x[active[better]], current[active[better]] = trials[best][better], found[best][better]
        damping[active] = np.where(better, dampings[best], dampings[:, -1] * 100).clip(1e-11)
        settled = (better & (before - after <= 1e-11 * before)) | (after < 1e-26)
        active = active[~(settled | (np.abs(trials[:, -1] - here).max(axis=1) < 1e-7) & ~better)]
    converged = np.isfinite(cost(current))
    converged[active] = False
    return x, cost(current), converged


def spread_evenly(count: int, ndim: int) -> Array:
    """Points that fill the unit cube evenly, by the recurrence of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (ndim + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, ndim + 1)) % 1
