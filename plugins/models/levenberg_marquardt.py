"""The Levenberg-Marquardt method, as a torch optimizer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .objective import Objective

_MAX_DAMPING = 1e6
_MIN_DAMPING = 1e-14
_CORRECTIONS = 3
_WORTH_CORRECTING = 0.99


class LevenbergMarquardt(torch.optim.Optimizer):
    """Each step is a damped Gauss-Newton step on all of an objective's rows.

    The parameters stay as they are when no step, however short, lowers the loss.
    """

    def __init__(self, parameters: Tensor) -> None:
        super().__init__([parameters], {"damping": 1e-2})
        self._parameters = parameters

    def step(self, closure: Any = None, *, objective: Objective) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        with torch.no_grad():
            self._step(objective)

    def _step(self, objective: Objective) -> None:
        parameters, group, n = self._parameters.detach(), self.param_groups[0], len(objective)
        curvature = parameters.new_zeros(len(parameters), len(parameters))
        for jacobian in objective.jacobians(parameters):
            # NumPy sees that this product is symmetric, and is over twice as fast at it as torch.
            rows = jacobian.numpy()
            curvature.add_(torch.from_numpy(rows.T @ rows), alpha=1 / n)
        residuals, pull_back, *_ = torch.func.vjp(objective.residuals, parameters)
        identity = torch.eye(len(parameters), dtype=parameters.dtype)
        while (damping := group["damping"]) < _MAX_DAMPING:
            factor, failed = torch.linalg.cholesky_ex(curvature + damping * identity)

            def improved(
                move: Tensor, errors: Tensor, factor: Tensor = factor, damping: float = damping
            ) -> Tensor:
                gradient = pull_back(errors)[0] / n + damping * move
                return move - torch.cholesky_solve(gradient[:, None], factor)[:, 0]

            if not failed:
                move, loss = self._corrected(
                    objective, improved(0 * parameters, residuals), improved
                )
                if loss < float(residuals.square().sum()):
                    parameters.add_(move)
                    group["damping"] = max(damping / 3, _MIN_DAMPING)
                    return
            group["damping"] *= 3

    def _corrected(
        self, objective: Objective, move: Tensor, improved: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, float]:
        """The move, solved again with the residuals that it really leaves, and its loss.

        This bends it along the loss's curved valleys, and needs no new Jacobian.
        """
        parameters = self._parameters.detach()
        errors = objective.residuals(parameters + move)
        loss = float(errors.square().sum())
        for _ in range(_CORRECTIONS):
            trial, before = improved(move, errors), loss
            errors = objective.residuals(parameters + trial)
            if (after := float(errors.square().sum())) < before:
                move, loss = trial, after
            if not after < _WORTH_CORRECTING * before:
                break
        return move, loss
