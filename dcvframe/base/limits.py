"""The accuracy of a gap, and the sizes, far above real use, at which a request is refused."""

from .errors import DCVError

ACCURACY = 1e-5  # of an optimal cost, relative to its size
SCENARIOS = 100_000
HORIZON_STEPS = 10_000
SCENARIO_STEPS = 20_000_000  # scenarios times steps
VARIABLES = 500  # of each kind
INPUTS = 32
VALUES = 64  # that an input may take
WINDOW = 200  # length, delay, preview and dwell
FORECAST = 50
UNMODELLED_DELAY = 48  # steps
ESTIMATES = 256  # entries of an estimator's state
PLAN = 400_000  # numbers that the safety filter works with
STORED_BYTES = 2**31  # of a policy or a dataset, unpacked


def check(what: str, size: int, limit: int, fix: str) -> None:
    if size > limit:
        raise DCVError(f"{what} is {size:,}, and the limit is {limit:,}; {fix}.")
