"""The built-in components, registered as any other package's would be."""

from dcvframe import Component, Kind, hookimpl

DCVFRAME_INTERFACE = 1

_COMPONENTS: dict[Kind, list[tuple[str, str, str]]] = {
    "plant": [
        ("cstr", "plants.cstr:cstr", "stirred tank with state bounds; infinite horizon"),
        ("luus", "plants.luus:luus", "unstable stirred tank with two modes; infinite horizon"),
        ("batch_reactor", "plants.batch_reactor:batch_reactor", "semi-batch; free final time"),
        ("obstacle", "plants.obstacle:obstacle", "two inputs, two routes round a disc"),
        ("grade_transition", "plants.grade_transition:grade_transition", "two inputs, a target"),
        ("pendulum", "plants.pendulum:pendulum", "swing-up, whose law jumps"),
        ("load_step", "plants.load_step:load_step", "one noisy sensor, an unknown load"),
        ("neutralisation", "plants.neutralisation:neutralisation", "an algebraic pH, move limits"),
        ("heat_pump", "plants.heat_pump:heat_pump", "a price forecast, a soft band"),
        ("fishing", "plants.fishing:fishing", "an on/off input"),
        ("column", "plants.column:column", "a stiff distillation column of 41 states"),
        ("motor", "plants.motor:motor", "torque control within circles of voltage and current"),
        ("evaporator", "plants.evaporator:evaporator", "an economic cost, a late laboratory"),
        ("toy_multivalued", "plants.toys:multivalued", "static map with two branches"),
        ("toy_discontinuous", "plants.toys:discontinuous", "static map with a jump"),
        ("file", "plants.from_file:from_file", "your own, from a Python file"),
        ("signals", "plants.signals:signals", "names and bounds only, for dataset=table"),
    ],
    "ocp_solver": [
        ("auto", "ocp_solvers.auto:Auto", "the Riccati solver, with fatrop and IPOPT behind it"),
        (
            "riccati",
            "ocp_solvers.riccati.solver:Riccati",
            "compiled Riccati steps; for large plants",
        ),
        ("fatrop", "ocp_solvers.fatrop:Fatrop", "fatrop on Radau collocation; fast"),
        ("ipopt", "ocp_solvers.ipopt:Ipopt", "IPOPT on Radau collocation; robust"),
        ("acados", "ocp_solvers.acados:Acados", "acados SQP on compiled multiple shooting"),
    ],
    "dataset": [
        ("trajectories", "datasets.trajectories:OptimalTrajectories", "solved scenarios"),
        ("table", "datasets.tables.builder:Tables", "recorded runs in CSV, TSV, xlsx or Parquet"),
    ],
    "model": [
        ("mlp", "models.mlp:MLP", "the DCV as a neural network"),
        ("explicit", "models.mlp:Explicit", "baseline: c = u - network(window)"),
        ("linear", "models.linear:Linear", "baseline: c = E y, held at zero by PI control"),
    ],
    "online_solver": [
        ("grid", "online_solvers.searches:Grid", "global search, then polish"),
        ("newton", "online_solvers.searches:Newton", "safeguarded Newton from the last input"),
    ],
    "reader": [
        ("table", "datasets.tables.profiles:read_profiles", "the files of Profiles"),
        ("records", "datasets.tables.records:read_records", "a plant's recorded data"),
    ],
    "command": [
        ("install-acados", "ocp_solvers.acados_install:install", "put acados in the user's cache"),
        ("export-dataset", "datasets.tables.export:export_dataset", "write a dataset as a table"),
    ],
}


@hookimpl
def dcvframe_components() -> list[Component]:
    return [
        Component(kind, name, f"{__name__}.{target}", summary)
        for kind, rows in _COMPONENTS.items()
        for name, target, summary in rows
    ]
