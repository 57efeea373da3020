"""A disturbance's recorded courses, from a table."""

from pathlib import Path

from dcvframe import Array, DCVError, Horizon, Profiles

from .columns import extra_names, find_columns
from .files import readings
from .runs import series_of


def read_profiles(profiles: Profiles, name: str, unit: str, horizon: Horizon) -> list[Array]:
    """One series for each run in the table."""
    file, title = Path(profiles.source).expanduser(), profiles.column or name
    if not file.is_file():
        raise DCVError(f"there is no such file in '{Path.cwd()}'. Give its whole path.")
    extra = extra_names([title])
    titles = {key: key for key in (title, extra["run"], extra["time"])}
    try:
        ways = readings(file, profiles.encoding, profiles.sheet)
        columns = find_columns(ways, titles, [title])
        return series_of(columns, title, unit, horizon, profiles.decimal)
    except DCVError as error:
        message = str(error).replace("names in dataset.columns", "name in dataset.column")
        message = message.replace("set dataset.check_units=false", "give both one spelling")
        raise DCVError(message.replace("dataset.", "Profiles' ")) from error
