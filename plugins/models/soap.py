"""The core's optimiser, as torch's optimizer."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcvframe import Array, Soap


class SoapOptimizer(torch.optim.Optimizer):
    """Each parameter is a matrix, or there is one vector that holds matrices of these `shapes`.

    The moments are kept in the parameter group, so that a checkpoint holds them.
    """

    def __init__(
        self, parameters: Sequence[Tensor], rate: float, shapes: Sequence[tuple[int, int]] = ()
    ) -> None:
        super().__init__(parameters, {"lr": rate, "soap": Soap()})
        self._shapes = shapes

    def step(self, closure: Any = None) -> Any:
        if closure is not None:
            closure()
        [group] = self.param_groups
        weights = self._matrices(group["params"])
        gradient = self._matrices([each.grad for each in group["params"]])
        for name, moved in group["soap"].step(weights, gradient, group["lr"]).items():
            weights[name][...] = moved

    def _matrices(self, tensors: Sequence[Tensor]) -> dict[str, Array]:
        """They share the tensors' memory."""
        arrays = [each.detach().numpy() for each in tensors]
        if self._shapes:
            parts = np.split(arrays[0], list(itertools.accumulate(map(math.prod, self._shapes))))
            arrays = [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=False)]
        return {str(index): each for index, each in enumerate(arrays)}
