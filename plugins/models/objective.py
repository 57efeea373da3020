"""A network's errors on rows of data, and their derivatives."""

from collections.abc import Iterator

import torch
from torch import Tensor

from dcvframe import Mask

from .perceptron import Perceptron
from .rows import Rows

_CHUNK_ENTRIES = 500_000  # of the Jacobian at a time, so that its memory has a bound
_SMOOTH_BELOW = 1e-3
_ROUND_BELOW, _BRANCH_WIDTH = 0.01, 0.1  # in scaled inputs


class Objective(torch.utils.data.Dataset["Objective"]):
    """Residuals whose mean square is the loss on some rows. Indexing it gives a batch of them."""

    def __init__(self, network: Perceptron, columns: list[Tensor], heads: int) -> None:
        self._network, self._columns, self._heads = network, columns, heads
        self._local = len(columns) > 4  # the fifth is dz/du

    @staticmethod
    def of(network: Perceptron, rows: Rows, part: Mask, dtype: torch.dtype) -> "Objective":
        """The loss on the chosen `part` of the rows."""
        columns = rows.z, rows.target, rows.side, rows.weight, rows.slopes
        tensors = [torch.from_numpy(each[part]).to(dtype) for each in columns if each is not None]
        return Objective(network, tensors, rows.heads)

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, batch: Tensor) -> "Objective":
        columns = [each.index_select(0, batch) for each in self._columns]
        return Objective(self._network, columns, self._heads)

    def residuals(self, parameters: Tensor) -> Tensor:
        """Shape (n, n_out)."""
        if self._local:
            return self._local_residuals(parameters, *self._columns)
        z, target, side, weight = self._columns
        if self._heads:
            return self._head_residuals(self._network.output(parameters, z), target, side)
        error = self._network.output(parameters, z) - target
        return error * _counted(error, side, weight)

    def jacobians(self, parameters: Tensor) -> Iterator[Tensor]:
        """The residuals' derivatives, shape (n, n_parameters), a chunk of rows at a time.

        Rows that lie on the free side of their limits are zero, and may be left out.
        """
        n_out = self._columns[1].shape[1]
        size = max(256, _CHUNK_ENTRIES // (len(parameters) * n_out))
        if self._local:
            by_row = torch.vmap(torch.func.jacrev(self._local_residuals), (None, 0, 0, 0, 0, 0))
            for chunk in zip(*(torch.split(each, size) for each in self._columns), strict=True):
                yield by_row(parameters, *chunk).flatten(0, 1)
            return
        z, target, side, weight = self._columns
        factor = _counted(self._network.output(parameters, z) - target, side, weight)
        for rows in torch.split(factor.any(dim=1).nonzero()[:, 0], size):
            yield self._network.jacobian(parameters, z[rows], factor[rows]).flatten(0, 1)

    def _head_residuals(self, outputs: Tensor, target: Tensor, side: Tensor) -> Tensor:
        """Their squares are the nearest head's distance, plus the misfit of the gated mixture."""
        errors = outputs[:, : -self._heads].reshape(len(target), self._heads, -1) - target[:, None]
        errors = errors * (errors * side[:, None] >= 0)
        distances = (errors.square().sum(2) + _ROUND_BELOW**2).sqrt()
        odds = outputs[:, -self._heads :].log_softmax(1) - distances / _BRANCH_WIDTH
        losses: Tensor = distances.amin(1) - _BRANCH_WIDTH * odds.logsumexp(1)
        return losses.sqrt()[:, None]

    def _local_residuals(
        self,
        parameters: Tensor,
        z: Tensor,
        target: Tensor,
        side: Tensor,
        weight: Tensor,
        slopes: Tensor,
    ) -> Tensor:
        """Their squares sum to ‖G⁻¹h‖, not its square, which a gain near zero would dominate."""
        h, gain = self._network.with_gain(parameters, z, slopes)
        normal = gain.mT @ gain + 1e-12 * torch.eye(h.shape[-1], dtype=h.dtype)
        error = (torch.linalg.inv(normal) @ gain.mT @ h[..., None])[..., 0] - target
        error = error * _counted(error, side, weight)
        root_of_norm = (error.square().sum(-1, keepdim=True) + _SMOOTH_BELOW**2) ** 0.25
        residuals: Tensor = error / root_of_norm
        return residuals


def _counted(error: Tensor, side: Tensor, weight: Tensor) -> Tensor:
    """Each error's weight, or zero where it lies on the free side of a limit."""
    return weight * (error * side >= 0)
