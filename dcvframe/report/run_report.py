"""The report of one run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..data.dataset import Dataset
from ..evaluation.outcome import Outcome
from ..verification.bench import Case
from . import runs_figure
from .checklist import checklist, robustness_table, tolerance_table
from .law_figure import laws, read_by_the_dcv
from .map_figure import h_map
from .page import Image, Section, write_page
from .paths_figure import paths
from .plotting import png
from .summary import heading, loop_table, results, stress_table
from .tables import Table, gap, number, violation
from .verdict import notes, verdict

_GAP = (
    "The gap is the mean closed-loop cost above the mean optimal cost, on test scenarios. The "
    "optimum knows every disturbance in advance; the policies see only measurements. Breaking a "
    "constraint can make a gap look better than it is, so read the two together. On an infinite "
    "horizon, a cost includes the price of ending in another state than the optimum."
)
_MAP = (
    "Each panel varies one input and one measurement or estimate, and holds the rest at a typical "
    "training sample. The policy applies an input on the black line, or a bound if the line is "
    "outside the bounds. Far from the samples, h is extrapolated."
)
_LAW = (
    "The first input over two measurements, with any others at their medians. An edge between "
    "colours is a jump of the law. An explicit network has to pass through the values in between."
)
_STRESS = (
    "The policy on the first 16 test scenarios, with the plant or the sensors other than it was "
    "designed for. For the faster plant, and from a step on, the optimum is solved again. "
    "`dcvframe evaluate` tries changes of your own."
)
_LOOP = (
    "The loop is linearised where the nominal scenario settles, without the safety filter. It is "
    "stable if one input's gain is multiplied by a factor in that range, or if it is delayed by "
    "that many steps. The slowest poles are in the z-plane. An estimator's gain is higher while it "
    "is adapting to a wrong model."
)
_ROUTES = (
    "The test runs over the first two states. A red run failed, or broke some constraint by any "
    "amount above the tolerance, maybe one on another state."
)
_MOVES = (
    "A move is kept if, in validation, fewer runs fail; or else if it ends all violations; or "
    "else if the gap falls, with a heavy charge for the runs' mean violation in its own scale."
)
_TOLERANCES = (
    "Each error alone, on all inputs or all sensors at once, in the whole nonlinear loop. A policy "
    "that runs along a limit has little room there; tighten the limit to give it some."
)
_ROBUSTNESS = (
    "The second policy is the best that the design had before it drew errors of the model. The "
    "cost of the errors is what they add to a test scenario, as a share of the optimal cost."
)
_WORST_CASE = (
    "The worst that a search over starts, disturbances and noise found, among those from which "
    "some input is safe, or else a long run that broke a limit. In Python, "
    "result.simulate(**result.worst_case) repeats it."
)
_WORST = 5
_INDICES = {
    "alpha": ("α", "setpoint error: mean ‖c‖ at the optimum, without noise"),
    "alpha_unsaturated": ("α, unsaturated", "the same where no input is on a bound"),
    "beta": ("β", "noise sensitivity: the variance that noise adds to c"),
    "ell": ("ℓ", "steps that the inputs need to reach c"),
    "gamma": ("γ", "gain: the least singular value of dc/du"),
}


def write_run_report(
    folder: Path,
    outcome: Outcome,
    metrics: Mapping[str, Any],
    dataset: Dataset | None,
    curves: runs_figure.Curves,
    config: str,
    worst: Case | None = None,
) -> None:
    """Write `report.html` and `figures/`."""
    plant, found = outcome.main.plant, metrics.get("verification") or {}
    sections = [
        Section("Verdict", verdict(metrics)[:2], banner=metrics["verdict"]),
        Section("Checklist", table=checklist(metrics)),
    ]
    if found.get("tolerances"):
        sections.append(Section("Tolerances", [_TOLERANCES], tolerance_table(found["tolerances"])))
    if price := metrics.get("robustness"):
        sections.append(Section("The price of robustness", [_ROBUSTNESS], robustness_table(price)))
    if worst and worst.run.trajectory.steps > 1:
        drawn = png(lambda: runs_figure.one_run(plant, worst.scenario, worst.run.trajectory, "", 2))
        sections.append(Section("The worst case", [_WORST_CASE], image=Image("worst_case", drawn)))
    words = [*verdict(metrics)[2:], *notes(metrics), _GAP]
    details = [Section("Results", words, results(metrics)), *_details(outcome, metrics, dataset)]
    details += closing_sections(metrics, curves, config)
    write_page(folder, heading(metrics), [*sections, *(replace(e, closed=True) for e in details)])


def _details(
    outcome: Outcome, metrics: Mapping[str, Any], dataset: Dataset | None
) -> list[Section]:
    plant, sections = outcome.main.plant, []
    if plant.horizon.steps > 1:
        image = Image("trajectories", png(lambda: runs_figure.trajectories(outcome)))
        sections.append(Section("The worst scenarios", table=_worst(outcome), image=image))
        if plant.declared > 1:
            image = Image("routes", png(lambda: paths(outcome)))
            sections.append(Section("Routes", [_ROUTES], image=image))
    if metrics["stress"]:
        table = stress_table(metrics["stress"], metrics["test"]["tolerance"])
        sections.append(Section("Mismatch and noise", [_STRESS], table))
    if metrics["loop"]:
        sections.append(Section("Poles and margins", [_LOOP], loop_table(metrics["loop"])))
    if dataset and dataset.counts.multimodal and len(read_by_the_dcv(outcome).measurements) > 1:
        image = Image("law", png(lambda: laws(outcome, dataset.samples)))
        sections.append(Section("The control law", [_LAW], image=image))
    if dataset:
        image = Image("h_map", png(lambda: h_map(outcome, dataset.samples)))
        sections.append(Section("Map of h", [_MAP], image=image))
    return [
        *sections,
        Section(
            "Loss by scenario", image=Image("losses", png(lambda: runs_figure.losses(outcome)))
        ),
        Section("Indices", ["u and c are in halves of each input's range."], _indices(metrics)),
    ]


def closing_sections(
    metrics: Mapping[str, Any], curves: runs_figure.Curves, config: str
) -> list[Section]:
    """How the policy came about, as far as that is known, and the settings."""
    sections = []
    if moves := metrics.get("validation", {}).get("moves"):
        sections.append(Section("The design's moves", [_MOVES], _moves(moves)))
    if decisions := [list(each.values()) for each in metrics.get("decisions", ())]:
        table = Table(["on", "choice", "reason"], decisions, text_columns=3)
        sections.append(Section("Automatic decisions", table=table))
    if curves:
        image = Image("training", png(lambda: runs_figure.training(curves)))
        sections.append(Section("Training", image=image))
    return [*sections, Section("Settings", folded=config)]


def _moves(moves: Sequence[Mapping[str, Any]]) -> Table:
    header = ["move", "kept", "failed runs, %", "scaled violation", "gap, %", "work so far, s"]
    rows = [
        [
            each["move"],
            "yes" if each["kept"] else "no",
            number(100 * each["failed_share"]),
            number(each["scaled_violation"]),
            gap(each["loss_percent"]),
            f"{each['work_seconds']:.0f}",
        ]
        for each in moves
    ]
    return Table(header, rows, text_columns=2)


def _worst(outcome: Outcome) -> Table:
    main, rows = outcome.main, []
    declared = main.plant.states[: main.plant.declared]
    variables = [each for group in (declared, main.plant.disturbances) for each in group]
    tolerance = outcome.metrics["test"]["tolerance"]
    for index in main.worst_first(tolerance)[:_WORST]:
        scenario, run = main.reference.scenarios[index], main.runs[index]
        values = zip(variables, [*scenario.x0[: len(declared)], *scenario.d[0]], strict=True)
        start = ", ".join(
            f"{each.name} = {value:.4g} {each.unit}".strip() for each, value in values
        )
        loss = gap(100 * float(main.gaps[index])) if run.finished else "failed"
        rows.append([str(index), start, loss, violation(run.violation, tolerance)])
    return Table(["scenario", "at the start", "gap, %", "worst violation"], rows, text_columns=2)


def _indices(metrics: Mapping[str, Any]) -> Table:
    rows = [[*words, number(metrics["indices"][key])] for key, words in _INDICES.items()]
    return Table(["index", "meaning", "value"], rows, text_columns=2)
