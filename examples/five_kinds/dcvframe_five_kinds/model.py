from dataclasses import dataclass

import numpy as np

from dcvframe import DCV, Arithmetic, DCVModel, Description, TrainingTask


@dataclass(frozen=True, eq=False)
class PowerSeries(DCV):
    """h = u − Σ coefficients[p] · windowᵖ; the shape is (degree + 1, window size, inputs)."""

    coefficients: np.ndarray
    positive_gain = True

    def evaluate(self, z):
        powers, size, n_u = self.coefficients.shape
        window, p = z[:, None, n_u : n_u + size], np.arange(powers)[:, None]
        slopes = np.zeros((len(z), n_u, z.shape[1]))
        slopes[:, :, :n_u] = np.eye(n_u)
        lower = p * window ** np.maximum(p - 1, 0)
        slopes[:, :, n_u : n_u + size] = -np.einsum("npw,pwu->nuw", lower, self.coefficients)
        return z[:, :n_u] - np.einsum("npw,pwu->nu", window**p, self.coefficients), slopes

    def arithmetic(self, features):
        """The root for one window. With this, the policy compiles, exports and can be tuned."""
        powers, size, n_u = self.coefficients.shape

        def candidates(weights, seen):
            terms = np.concatenate([seen[:size] ** p for p in range(powers)])
            return (terms @ weights["coefficients"])[None], np.zeros(1)

        return Arithmetic(
            weights={"coefficients": self.coefficients.reshape(-1, n_u)},
            with_weights=lambda new: PowerSeries(new["coefficients"].reshape(powers, size, n_u)),
            candidates=candidates,
        )

    def describe(self):
        return Description({}, {"coefficients": self.coefficients})


@dataclass(frozen=True)
class Polynomial(DCVModel):
    """A model that is no network."""

    degree: int

    def fit(self, task: TrainingTask) -> DCV:
        u = task.features.input_scaling.scale(task.samples.u)
        window = task.features.window_scaling.scale(task.samples.windows)
        terms = window[:, None] ** np.arange(self.degree + 1)[:, None]
        coefficients = np.linalg.lstsq(terms.reshape(len(u), -1), u)[0]
        return PowerSeries(coefficients.reshape(self.degree + 1, -1, u.shape[1]))

    @staticmethod
    def restore(description: Description) -> DCV:
        return PowerSeries(description.arrays["coefficients"])
