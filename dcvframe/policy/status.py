"""What a step reports."""

import enum


class Status(enum.IntEnum):
    """How a step's input came about. Values from `OUTSIDE_DATA` up are warnings.

    Of several, the first of these is reported: `NO_SAFE_INPUT`, `NO_ROOT`, `READING_LOST`,
    `SUSPECT_READING`, `MODEL_MISMATCH`, and then the highest.
    """

    ROOT = 0
    SATURATED = 1
    FILTERED = 2
    OUTSIDE_DATA = 3
    NO_ROOT = 4
    NO_SAFE_INPUT = 5
    READING_LOST = 6
    MODEL_MISMATCH = 7
    SUSPECT_READING = 8
    INPUT_HELD = 9
    NOT_FOLLOWING = 10

    @property
    def message(self) -> str:
        """What the status means and, if it is a warning, what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.ROOT: "The input is a root of h.",
    Status.SATURATED: "An input is on its bound, because the root is outside the bounds.",
    Status.FILTERED: "The safety filter moved the input, to keep a constraint or a rate limit.",
    Status.OUTSIDE_DATA: (
        "The measurements are outside the range of the training data. Check the sensors, or "
        "train on wider ranges of initial states and disturbances."
    ),
    Status.NO_ROOT: (
        "No root of h was found; the input is the best point of the search. Use "
        "online_solver=grid, or train on more scenarios."
    ),
    Status.NO_SAFE_INPUT: (
        "The safety filter found no input that keeps every constraint, and gives the least unsafe "
        "one. Fall back on the plant's own protection; a longer safety.lookahead acts earlier."
    ),
    Status.READING_LOST: "A reading is missing, and the model stands in for it. Check the sensor.",
    Status.MODEL_MISMATCH: (
        "The readings have not fitted the model in the last ten steps, and the estimator is "
        "adapting. If this lasts, check the sensors, their declared noise and the model."
    ),
    Status.SUSPECT_READING: (
        "A reading is not believed, and the model stands in for it. If this lasts, check the "
        "sensor that `suspect` names."
    ),
    Status.INPUT_HELD: (
        "An input is held or narrowed in a way that was not designed for, so only the safety "
        "filter makes up for it. Declare it with manual=True, and hold one input at a time."
    ),
    Status.NOT_FOLLOWING: (
        "An applied input has not followed what was asked of it for three steps, and the others "
        "take it as held. Check the actuator that `held` names."
    ),
}
