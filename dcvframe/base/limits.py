"""Sizes beyond which a request is refused at once. All are far above real use."""

from .errors import DCVError

SCENARIOS = 100_000
HORIZON_STEPS = 10_000
SCENARIO_STEPS = 20_000_000  # scenarios times steps
VARIABLES = 500  # of each kind
INPUTS = 32
WINDOW = 200  # length, and delay
FORECAST = 50
STORED_BYTES = 2**31  # of a policy or a dataset, unpacked


def check(what: str, size: int, limit: int, fix: str) -> None:
    if size > limit:
        raise DCVError(f"{what} is {size:,}, and the limit is {limit:,}; {fix}.")
