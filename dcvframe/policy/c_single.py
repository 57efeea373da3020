"""The runtime in single precision. Its C is written for doubles, and is converted as text."""

import re
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Record

_EPSILON, _TINY, _HUGE = (float(getattr(np.finfo("f"), each)) for each in ("eps", "tiny", "max"))
_FUNCTIONS = (
    "acos acosh asin asinh atan atan2 atanh ceil copysign cos cosh erf exp expm1 fabs floor fmax "
    "fmin fmod hypot log log1p pow remainder rint sin sinh sqrt tan tanh"
)
_PARTS = re.compile(
    r"/\*.*?\*/|\b(?P<type>double)\b"
    rf"|\b(?P<function>{_FUNCTIONS.replace(' ', '|')})(?=\()"
    r"|(?<![\w.])(?P<number>\d+\.\d*(e[-+]?\d+)?|\d+e[-+]?\d+)",
    re.DOTALL,
)
LEAN_STEPS = 16  # of a forecast
_ROOT_TOLERANCE, _LEAN_TOLERANCE, _LEAN_ITERATIONS = 1e-4, 4e-3, 5
_IN_SINGLE = {
    **{"EXACT": 1e-6, "ALLOWED": 1e-5, "SAME_ROOT": 1e-2, "FLAT": 1e-7},
    **{"SLACK": 0, "DIFFERENCE": 1 / 128, "SETTLED": 1e-2, "SWEPT": 1e-6, "BETTER": 1 - 1e-4},
    **{"LINEARISATIONS": 6, "SWEEPS": 30, "BISECTIONS": 12},
    **{"KEPT": 1e-7, "ROUNDING": 1e-6, "SOFT": 1e-7, "FIRM": 1e-8},
}


@dataclass(frozen=True)
class Build:
    """A `lean` one looks for roots from a few points, and forecasts fewer steps."""

    single: bool = False
    lean: bool = False

    @property
    def constants(self) -> dict[str, float]:
        """Those that only the C has, and those that differ from the NumPy step's."""
        found = {"SINGLE": int(self.single), "REAL_BYTES": 4 if self.single else 8}
        rounding = {"ROUNDOFF": 2 * _EPSILON, "HELD_ROUNDOFF": 1e-5}
        lean = {
            "PROBE": 0.6,
            **({"MAX_STARTS": 3} if self.lean else {}),
        }
        return found | rounding | lean | (_IN_SINGLE if self.single else {})

    def code(self, text: str) -> str:
        """C that holds no text of a user's."""
        return _PARTS.sub(_converted, text) if self.single else text

    def model(self, data: Record, *, searches: bool) -> Record:
        """With room for rounding, so that an input keeps its bounds and its limit on moves."""
        if not self.single:
            return data
        data, inwards = data.copy(), np.array([[np.inf], [-np.inf]], "f")
        rounded = data["bounds"].astype("f")
        outside = (rounded - data["bounds"]) * np.sign(inwards) < 0
        data["bounds"] = np.where(outside, np.nextafter(rounded, inwards), rounded)
        centre, radius = data["input_scaling"]
        data["rates"] -= (data["rates"] < 2) * 3 * _EPSILON * (1 + np.abs(centre) / radius)
        data["tolerance"] = max(data["tolerance"], _LEAN_TOLERANCE if searches else _ROOT_TOLERANCE)
        if searches:
            data["max_iterations"] = min(data["max_iterations"], _LEAN_ITERATIONS)
        return data


EXACT = Build()


def _converted(match: re.Match[str]) -> str:
    if match["number"]:
        value = float(match["number"])
        return f"{np.float32(value and min(max(value, _TINY), _HUGE))!s}f"
    return "float" if match["type"] else match[0] + "f" * bool(match["function"])
