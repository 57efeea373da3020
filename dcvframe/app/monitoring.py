"""`monitor`: whether a policy in service is still good, from a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from ..base.errors import DCVError
from ..identification.health import health
from ..identification.records import TableOptions, read_records
from ..identification.replay import by_steps
from ..report.health_report import health_sections, misfit_section
from ..report.page import Section, write_page
from .arguments import Location
from .export_command import open_trial
from .loading import load_policy, policy_folder
from .run_folder import write_metrics
from .studies import Shown, study


@dataclass(frozen=True, eq=False, repr=False)
class Health(Shown):
    """What a log shows. Printed, or in a notebook, it gives its findings and figures.

    Attributes:
        findings: By their subjects, such as "model", "sensor 'T2'" or "input 'steam'".
        advice: Whether to fit and design again.
        metrics: The content of `metrics.json`.
        report: The file `report.html`.
    """

    findings: Mapping[str, str]
    advice: str
    metrics: Mapping[str, Any]
    report: Path

    def _shown(self) -> tuple[Path, Sequence[Section]]:
        return self.report.parent, health_sections(self.metrics)


def monitor(
    policy: Location,
    log: Any,
    *,
    folder: Location | None = None,
    tracking: bool = True,
    **table: Unpack[TableOptions],
) -> Health:
    """Compare a policy's log, from `connect` or a historian, with simulated runs of its design.

    `policy` is its folder or URI. The other arguments are those of `fit`.
    """
    with policy_folder(policy) as place:
        own, trial = load_policy(place), open_trial(place)
    if not (trial and own.law.features.estimator):
        raise DCVError(
            f"The policy in '{policy}' holds no plant to compare the log with. Pass the folder as "
            "the design wrote it, with its `trial`."
        )
    ports, signals = own.ports, [each.name for each in (*own.ports.present, *own.ports.inputs)]
    writing = "_writing" if "writing" in map(str.lower, signals) else "writing"
    readings = {each.name: each.unit for each in ports.measurements}
    readings |= {f"proposed {each.name}": "" for each in ports.inputs}
    held = {each.name: each.unit for each in (*ports.inputs, *ports.parameters)} | {writing: ""}
    needed = [each.name for each in (*ports.measurements, *ports.inputs)]
    optional = [name for name in (*readings, *held) if name not in needed]
    records = read_records(
        log, readings, held, (ports.dt, ports.time_unit), table, optional=optional
    )
    runs = [by_steps(own, each, writing) for each in records.runs]
    assumed = {
        each.name: each.value
        for each in ports.parameters
        if not all(each.name in run.values for run in records.runs)
    }
    figures, misfits = health(own, trial.plant, runs, assumed)
    with study(folder, ports.plant, "monitor", tracking=tracking) as (out, tracker):
        stored = write_metrics(
            out, {"name": ports.plant, "kind": "monitor", **figures, **records.counts}
        )
        first, *others = health_sections(stored)
        over_time = misfit_section(misfits, trial.plant.horizon, len(runs))
        write_page(out, f"{ports.plant}: monitor", [first, over_time, *others])
        tracker.log_metrics(stored, {})
    return Health(stored["findings"], stored["advice"], stored, out / "report.html")
