"""The arrays that a step needs only while it runs. The caller owns them, not the stack."""

from collections.abc import Mapping

_Members = list[tuple[str, str, tuple[int, ...]]]  # each one's type, name and shape


def work_types(n: Mapping[str, int], prefix: str) -> str:
    """The C of the struct `work` and of those within it, each with the `prefix` to its name."""
    text = ""
    for name, members in (found := _structs(n)).items():
        lines = (
            f"    {prefix * (kind in found)}{kind} {member}{''.join(f'[{k}]' for k in shape)};\n"
            for kind, member, shape in members
        )
        text += f"typedef struct {{\n{''.join(lines)}}} {prefix}{name};\n"
    return text


def work_names(n: Mapping[str, int]) -> list[str]:
    return list(_structs(n))


def _structs(n: Mapping[str, int]) -> dict[str, _Members]:
    n_u, n_z, rows, steps = n["N_U"], n["N_STATE"], n["N_ROWS"], n.get("LOOKAHEAD", 0)
    found: dict[str, _Members] = {}
    work = _for_the_search(n) + (_for_the_estimator(n) if n_z else [])
    work += _arrays(row_slopes=(rows, n_u)) if rows else []
    if steps:
        found["interval"] = _arrays(a=(n_z, n_z + n_u), rows=(rows + 1, 1 + 2 * n_z + n_u))
        work += [("interval", "first", ()), *_arrays(corners=(n["N_CORNERS_NOW"], n_z))]
    if steps > 1:
        plan = _arrays(u=(steps, n_u), z=(steps + 1, n_z), rows=(steps, rows + 1))
        found["plan"] = [*plan, ("int", "steps", ())]
        found["active_limit"] = [
            *_arrays(normal=(steps * n_u,), factor=(n["N_ACTIVE"],)),
            *_arrays(offset=(), weight=(), wanted=()),
            *(("int", name, ()) for name in ("step", "limit")),
        ]
        work += [("plan", name, ()) for name in ("start", "repaired", "tried")]
        work += [("interval", "at", (steps,)), ("active_limit", "active", (n["N_ACTIVE"],))]
        work += _arrays(margins=(steps, rows), rates=(steps, n_u), by_z=(steps + 1, n_z))
        work += _arrays(change=(steps * n_u,), values=(steps, rows + 4 * n_u))
    return found | {"work": work or _arrays(unused=())}


def _for_the_search(n: Mapping[str, int]) -> _Members:
    if n["DIRECT"] or n["N_BRANCHES"]:
        return []
    n_u, points, forecast = n["N_U"], n["N_POINTS"], n["N_FORECAST"]
    rows = max(1 + n_u, n["BATCH"])
    found = _arrays(features=(rows, n_u + forecast), layers=(rows, n["WIDTH"]))
    found += _arrays(gain=(n_u, n_u), system=(n_u, n_u + 1))
    found += _arrays(forecast=(forecast * (1 + n_u),)) if forecast else []
    if points and not n.get("LEAN"):
        found += _arrays(suggested=(points * n_u,), doubt=(points,))
    return found


def _for_the_estimator(n: Mapping[str, int]) -> _Members:
    n_z, slopes, n_y = n["N_STATE"], n["N_STATE"] + n["N_U"], n["N_SENSORS"]
    return [
        *_arrays(table=(n_z, 1 + slopes), before=(n_z, slopes), slopes=(n_z, slopes)),
        *_arrays(square=(n_z, n_z), sensed=(n_y, 1 + n_z), mean_error=(n_y,)),
        *_arrays(estimate=(n_z,), spreads=(n["N_SPREADS"], n_z, n_z), errors=(n["N_ERRORS"], n_z)),
    ]


def _arrays(**shapes: tuple[int, ...]) -> _Members:
    return [("double", name, shape) for name, shape in shapes.items()]
