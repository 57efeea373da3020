"""A policy as an MLflow model. MLflow stores a copy of this file, and runs it to load the model."""

from typing import Any

import mlflow

import dcvframe


class PolicyModel(mlflow.pyfunc.PythonModel):  # type: ignore[misc]
    """Each call is one run from its start: one row for each step, in and out."""

    def load_context(self, context: Any) -> None:
        self._folder = context.artifacts["policy"]

    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]
        # Unannotated, since MLflow would read a schema from annotations. One policy for each
        # call, since a server's calls overlap.
        policy = dcvframe.load_policy(self._folder)
        rows = model_input[[each.name for each in policy.ports.measurements]].to_numpy(float)
        inputs = [policy.step(y).u for y in rows]
        names = [each.name for each in policy.ports.inputs]
        return type(model_input)(inputs, columns=names, index=model_input.index)


mlflow.models.set_model(PolicyModel())
