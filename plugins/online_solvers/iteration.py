"""Safeguarded Newton iteration within the bounds, from many starting points at once."""

import numpy as np

from dcvframe import Array, Mask, Root, RootProblem, Status

_SAME_ROOT = 1e-4
_FLAT = 1e-14  # a gain below this gives no direction


def iterate(
    problem: RootProblem, starts: Array, reach: float, tolerance: float, max_iterations: int
) -> list[Root]:
    """The distinct roots that `starts`, shape (n, n_u), lead to, or else the best point seen.

    No step is longer than the start's reach, which halves whenever the direction turns back. So
    where Newton's method would cycle or overshoot, the iteration falls back to bisection.
    """
    u, previous = starts, np.zeros_like(starts)
    reaches = np.full((len(u), 1), reach)
    best = Root(problem.guess, Status.NO_ROOT, np.inf)
    roots: list[Root] = []
    for _ in range(max_iterations):
        h, gain = problem.h(u)
        step, saturated, rising = _direction(u, h, gain, positive_gain=problem.positive_gain)
        residuals = np.where(saturated, 0, np.abs(h)).max(axis=1)
        lengths = np.abs(step).max(axis=1, keepdims=True)
        # A small h alone proves nothing where h is flat, so the step must be small too.
        done = (residuals <= tolerance) & (lengths[:, 0] <= np.sqrt(tolerance)) & rising
        for row in np.flatnonzero(done):
            if all(np.abs(root.u - u[row]).max() > _SAME_ROOT for root in roots):
                status = Status.SATURATED if saturated[row].any() else Status.ROOT
                roots.append(Root(u[row], status, float(residuals[row])))
        if roots:
            # A start that has to travel is heading for a root that a nearer start finds.
            done |= np.abs(u - starts).max(axis=1) > 2 * reach
        if done.all():
            break
        if residuals.min() < best.residual:
            best = Root(u[residuals.argmin()], Status.NO_ROOT, float(residuals.min()))

        turned = (step * previous).sum(axis=1, keepdims=True) < 0
        reaches = np.where(turned, np.abs(previous).max(axis=1, keepdims=True) / 2, reaches)
        step *= reaches / np.maximum(lengths, reaches).clip(min=1e-300)
        moved = np.clip(u + step, -1, 1)
        previous, u, reaches = (moved - u)[~done], moved[~done], reaches[~done]
        starts, reaches = starts[~done], np.minimum(1.25 * reaches, reach)
    if not problem.positive_gain and any(root.status is Status.ROOT for root in roots):
        # Without a sign to go by, a slope towards a bound is weak evidence beside a true root.
        return [root for root in roots if root.status is Status.ROOT]
    return roots or [best]


def _direction(u: Array, h: Array, gain: Array, *, positive_gain: bool) -> tuple[Array, Mask, Mask]:
    """The step, which inputs are saturated, and whether the gain is acceptable for a root."""
    pull = -h if positive_gain else _newton_step(h, gain)
    saturated = (np.abs(u) >= 1) & (pull * u > 0)
    h = np.where(saturated, 0, h)
    gain = np.where(saturated[:, :, None] | saturated[:, None, :], np.eye(u.shape[1]), gain)
    step = _newton_step(h, gain)
    if not positive_gain:
        return step, saturated, np.ones(len(u), dtype=bool)
    rising = np.linalg.eigvalsh(gain + gain.swapaxes(1, 2))[:, 0] > 2 * _FLAT
    # Where h falls, Newton's method heads for a spurious root; going against h leaves it.
    away = np.where(h.any(axis=1, keepdims=True), -h, ~saturated)
    away /= np.abs(away).max(axis=1, keepdims=True).clip(min=1e-300)
    return np.where(rising[:, None], step, away), saturated, rising


def _newton_step(h: Array, gain: Array) -> Array:
    """-G⁻¹h, or no step where G is singular."""
    regular = np.abs(np.linalg.det(gain)) > _FLAT ** h.shape[1]
    safe = np.where(regular[:, None, None], gain, np.eye(h.shape[1]))
    return np.asarray(-np.linalg.solve(safe, h[..., None])[..., 0] * regular[:, None])
