"""Many small bounded least-squares problems at once.

SciPy solves one at a time, at milliseconds each; a fit has several starts for each of thousands
of steps, so here the first axis of every array runs over problems.
"""

from collections.abc import Callable

import numpy as np

from xvario.runtime.types import Array

# A function of points (problem, parameter) and of the row of the data that each belongs to. It
# returns the residuals (problem, residual).
Residuals = Callable[[Array, Array], Array]

# For the linear problems, whose columns are scaled to length 1.
_RIDGE = 1e-13  # lets two equal columns be solved for
_LEAST_PULL = 1e-12  # a smaller gradient is rounding error, and releases no unknown

# For Levenberg-Marquardt, whose coordinates are of order 1.
_ITERATIONS = 200
_DIFFERENCE = 1e-7  # about the square root of the rounding error
_LONGEST_STEP = 1.5
_SHORTEST_STEP = 1e-7
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-11
_DAMPING_TRIALS = np.array([1e-3, 0.1, 1.0, 30.0])  # times the last damping, all tried at once
_DAMPING_AFTER_FAILURE = 100  # times the largest that was tried
_LEAST_CURVATURE = 1e-20  # keeps the system solvable where the residuals do not change
_LEAST_GAIN = 1e-11  # of the cost
_PERFECT_COST = 1e-26

_GOLDEN_ITERATIONS = 40  # enough for the ratio to converge to rounding error


def cost(residuals: Array) -> Array:
    """Sum the squares along the last axis. A NaN gives infinity, so that it is never the best."""
    squares = np.einsum("...k,...k->...", residuals, residuals)
    return np.nan_to_num(squares, nan=np.inf, posinf=np.inf)


def _times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def _solve_free(normal: Array, right: Array, is_free: Array, ridge: Array | float) -> Array:
    """Solve (normal + ridge I) x = right for the free unknowns, and give 0 for the others."""
    identity = np.eye(right.shape[-1])
    both_free = is_free[..., None] & is_free[..., None, :]
    system = np.where(both_free, normal + ridge * identity, identity)
    return np.linalg.solve(system, np.where(is_free, right, 0.0)[..., None])[..., 0]


def bounded_linear(design: Array, target: Array, low: Array, high: Array) -> Array:
    """Minimise |x @ design - target| for x from `low` to `high`, by an active-set iteration.

    `design` is over (problem, unknown, residual). Each round solves for the free unknowns, and
    holds those that cross a bound. If none does, it frees those that the gradient pulls inwards.
    """
    norms = np.sqrt(np.einsum("nlk,nlk->nl", design, design))
    norms[norms == 0] = 1.0
    design = design / norms[..., None]
    low = low * norms
    high = high * norms
    normal = design @ design.swapaxes(1, 2)
    right = _times(design, target)

    x = np.zeros(right.shape)
    is_free = np.ones(right.shape, bool)
    for _ in range(2 * right.shape[1] + 2):  # enough to hold and to free each unknown once
        held = np.where(is_free, 0.0, x)
        unbounded = held + _solve_free(normal, right - _times(normal, held), is_free, _RIDGE)
        x = np.clip(unbounded, low, high)
        is_within = x == unbounded
        is_feasible = is_within.all(axis=1, keepdims=True)
        pull = right - _times(normal, unbounded)
        is_pulled_inwards = np.where(x <= low, pull > _LEAST_PULL, pull < -_LEAST_PULL)
        is_released = ~is_free & is_feasible & is_pulled_inwards
        if is_feasible.all() and not is_released.any():
            break
        is_free = (is_free & is_within) | is_released
    return x / norms


def minimise(
    residuals: Residuals, x: Array, rows: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Descend from the points `x` by Levenberg-Marquardt, within the box from `low` to `high`.

    Return the points that were reached, their costs, and which converged. Each round tries several
    dampings at once, and takes the best. A problem leaves the batch when it stops improving.
    """
    x = x.copy()
    current = residuals(x, rows)
    damping = np.full(len(x), _FIRST_DAMPING)
    has_unknowns = x.shape[1] > 0
    active = np.flatnonzero(np.isfinite(cost(current)) & has_unknowns)
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        here = x[active]
        residual = current[active]
        jacobian = _jacobian(residuals, here, rows[active], residual, high)
        dampings = damping[active, None] * _DAMPING_TRIALS
        trials = _damped_trials(here, residual, jacobian, dampings, low, high)
        trial_residuals = _at_several(residuals, trials, rows[active])

        best = (np.arange(len(active)), cost(trial_residuals).argmin(axis=1))
        before = cost(residual)
        after = cost(trial_residuals[best])
        is_better = after < before
        x[active[is_better]] = trials[best][is_better]
        current[active[is_better]] = trial_residuals[best][is_better]
        raised = dampings[:, -1] * _DAMPING_AFTER_FAILURE
        damping[active] = np.where(is_better, dampings[best], raised).clip(_LEAST_DAMPING)

        has_settled = is_better & (before - after <= _LEAST_GAIN * before)
        most_damped_step = np.abs(trials[:, -1] - here).max(axis=1)
        is_stuck = ~is_better & (most_damped_step < _SHORTEST_STEP)
        active = active[~(has_settled | is_stuck | (after < _PERFECT_COST))]
    costs = cost(current)
    converged = np.isfinite(costs)
    converged[active] = False
    return x, costs, converged


def _at_several(residuals: Residuals, points: Array, rows: Array) -> Array:
    """Evaluate at points (problem, trial, parameter), giving (problem, trial, residual)."""
    problems, trials, unknowns = points.shape
    flat = residuals(points.reshape(-1, unknowns), rows.repeat(trials))
    return flat.reshape(problems, trials, -1)


def _jacobian(
    residuals: Residuals, here: Array, rows: Array, residual: Array, high: Array
) -> Array:
    """Take finite differences, over (problem, parameter, residual), without leaving the box."""
    delta = np.where(here + _DIFFERENCE > high, -_DIFFERENCE, _DIFFERENCE)[..., None]
    moved = _at_several(residuals, here[:, None] + delta * np.eye(here.shape[1]), rows)
    return np.nan_to_num((moved - residual[:, None]) / delta)


def _damped_trials(
    here: Array, residual: Array, jacobian: Array, dampings: Array, low: Array, high: Array
) -> Array:
    """Take one Gauss-Newton step for each damping, giving points (problem, damping, parameter).

    A parameter that is on a bound stays there if the descent points outwards.
    """
    normal = jacobian @ jacobian.swapaxes(1, 2)
    descent = -_times(jacobian, residual)
    is_blocked = ((here <= low) & (descent < 0)) | ((here >= high) & (descent > 0))
    trace = np.einsum("npp->n", normal)
    ridge = dampings * (trace[:, None] + _LEAST_CURVATURE)
    steps = _solve_free(
        normal[:, None], descent[:, None], ~is_blocked[:, None], ridge[..., None, None]
    )
    steps /= np.maximum(np.abs(steps).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1.0)
    return np.clip(here[:, None] + steps, low, high)


def spread_evenly(count: int, ndim: int) -> Array:
    """Fill the unit cube evenly with points (count, ndim), by an additive recurrence.

    The steps along the axes are inverse powers of the generalised golden ratio φ, which solves
    φ^(ndim + 1) = φ + 1.
    """
    ratio = 2.0
    for _ in range(_GOLDEN_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (ndim + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, ndim + 1)) % 1
