"""The Levenberg-Marquardt method, as a torch optimizer."""

from typing import Any

import torch
from torch import Tensor

from .objective import Objective

_MAX_DAMPING = 1e6
_MIN_DAMPING = 1e-14


class LevenbergMarquardt(torch.optim.Optimizer):
    """Each step is a damped Gauss-Newton step on all of the objective's rows.

    `stalled` turns true when no step, however short, lowers the loss.
    """

    def __init__(self, parameters: Tensor, objective: Objective) -> None:
        super().__init__([parameters], {"damping": 1e-2})
        self._parameters, self._objective = parameters, objective
        self.stalled = False

    def step(self, closure: Any = None) -> Any:
        if closure is not None:
            closure()
        with torch.no_grad():
            self._step()

    def _step(self) -> None:
        parameters, group, n = self._parameters.detach(), self.param_groups[0], len(self._objective)
        curvature = parameters.new_zeros(len(parameters), len(parameters))
        gradient, loss = torch.zeros_like(parameters), 0.0
        for residuals, jacobian in self._objective.linearised(parameters):
            # NumPy sees that this product is symmetric, and is over twice as fast at it as torch.
            rows = jacobian.numpy()
            curvature.add_(torch.from_numpy(rows.T @ rows), alpha=1 / n)
            gradient.addmv_(jacobian.T, residuals, alpha=1 / n)
            loss += float(residuals.square().sum())
        identity = torch.eye(len(parameters), dtype=parameters.dtype)
        while group["damping"] < _MAX_DAMPING:
            factor, failed = torch.linalg.cholesky_ex(curvature + group["damping"] * identity)
            trial = parameters - torch.cholesky_solve(gradient[:, None], factor)[:, 0]
            if not failed and float(self._objective.residuals(trial).square().sum()) < loss:
                parameters.copy_(trial)
                group["damping"] = max(group["damping"] / 3, _MIN_DAMPING)
                return
            group["damping"] *= 2
        self.stalled = True
