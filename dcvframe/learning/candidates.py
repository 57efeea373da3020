"""The policies that a design goes through, each with the steps that led to it."""

from dataclasses import dataclass, replace

from ..base.arrays import Array
from ..data.dataset import Dataset
from ..policy.policy import Policy, changed
from .descent import Descent, Stage
from .trainer import Trainer


@dataclass(frozen=True, eq=False)
class Fit:
    """Training on the dataset, with or without several heads."""

    dataset: Dataset
    heads: bool = False


@dataclass(frozen=True, eq=False)
class Candidate:
    """`prices` are those with which its last descent ended."""

    policy: Policy
    steps: tuple[Fit | Stage, ...]
    prices: Array | None = None

    @staticmethod
    def first(dataset: Dataset, trainer: Trainer) -> "Candidate":
        return Candidate(trainer.fit(dataset), (Fit(dataset),))

    @property
    def fit(self) -> Fit:
        return next(each for each in reversed(self.steps) if isinstance(each, Fit))

    @property
    def has_descended(self) -> bool:
        return isinstance(self.steps[-1], Stage)

    @property
    def last_descent(self) -> Descent | None:
        """None if it has been trained since."""
        return last.descent if isinstance(last := self.steps[-1], Stage) else None

    @property
    def was_astray(self) -> bool:
        return isinstance(last := self.steps[-1], Stage) and last.is_astray

    def fitted(self, step: Fit, trainer: Trainer) -> "Candidate":
        previous = self.policy if self.fit.heads == step.heads else None
        policy = trainer.fit(step.dataset, previous, heads=step.heads)
        return Candidate(self._with_own_filter(policy), (*self.steps, step))

    def ready_for(self, descent: Descent, trainer: Trainer) -> "Candidate":
        """Prices are kept only for more of the same descent."""
        if self.has_descended:
            prices = self.prices if self.last_descent is descent else None
            return replace(self, policy=descent.prepared(self.policy, trainer.seed), prices=prices)
        fit = self.fit
        policy = trainer.fit(fit.dataset, self.policy, heads=fit.heads, widen=True)
        # With its weights set, a DCV is in the form that tuning gives it.
        if own := policy.law.arithmetic:
            policy = changed(policy, dcv=own.with_weights(own.weights))
        return replace(self, policy=descent.prepared(self._with_own_filter(policy), trainer.seed))

    def backed_off(self, more: Array) -> "Candidate":
        """With so much `more` back-off from each constraint that its filter guards."""
        safety = self.policy.law.safety
        assert safety
        assert safety.prediction
        guard = replace(safety.prediction, margins=safety.prediction.margins + more)
        return replace(self, policy=changed(self.policy, safety=replace(safety, prediction=guard)))

    def descended(self, stage: Stage, trainer: Trainer) -> "Candidate":
        """It must be ready for that."""
        policy, prices = stage.descent.descended(self.policy, self.prices, stage, trainer)
        return Candidate(policy, (*self.steps, stage), prices)

    def repeated(self, trainer: Trainer) -> Policy:
        """What another trainer's model makes of the same steps."""
        first, *later = self.steps
        assert isinstance(first, Fit)
        other = Candidate.first(first.dataset, trainer)
        for step in later:
            if isinstance(step, Fit):
                other = other.fitted(step, trainer)
            elif Descent.takes(other.policy):
                other = other.ready_for(step.descent, trainer).descended(step, trainer)
        return self._with_own_filter(other.policy)

    def _with_own_filter(self, policy: Policy) -> Policy:
        """A trainer gives the filter as it was designed, before any further back-off."""
        safety = self.policy.law.safety
        return policy if policy.law.safety is safety else changed(policy, safety=safety)
