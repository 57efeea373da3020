import itertools

import casadi as ca
import numpy as np
import pytest

import dcvframe as dcv
from dcvframe.execution import progress
from dcvframe.report.guides import Guides
from dcvframe.report.plotting import panels, thin_ticks
from dcvframe.report.tables import gap, number, violation
from support import integrator_plant, scenario_from


def test_figures_have_even_digits_and_none_below_the_solvers_accuracy():
    values = [0.5, 12.0, 1234.5, 2e-5, 7, 0.0, None]
    assert list(map(number, values)) == ["0.500", "12.0", "1234", "2.00e-05", "7", "0", "-"]
    assert [gap(each) for each in (8e-6, -3e-4, 0.002)] == ["under 0.001"] * 2 + ["0.00200"]
    assert [violation(each, 1e-6) for each in (0, 3e-15, None)] == ["0", "under 1e-06", "no value"]


def test_targets_and_limits_are_read_off_the_equations():
    plant = integrator_plant(
        states=[dcv.State("x", initial=0), dcv.State("t", initial=0)],
        disturbances=[dcv.Disturbance("level", values=3)],
        horizon=dcv.Horizon("fixed", steps=4),
        ode=lambda v: {"x": v.u, "t": 1},
        running_cost=lambda v: 5 * (2 * v.x - ca.if_else(v.t < 2, 0, v.level)) ** 2,
        constraints=lambda v: {"top": 2 * v.x <= 9, "power": v.x * v.u <= 1, "valve": v.u >= -1},
        terminal_constraints=lambda v: {"goal": v.x == 2},
    )
    guides, scenario = Guides(plant), scenario_from(plant)
    run, _ = dcv.simulate(plant, scenario, lambda step, x: np.ones(1))
    assert [(g.kind, g.variable, g.values.tolist()) for g in guides.along(scenario, run)] == [
        ("target", 0, pytest.approx([0, 0, 1.5, 1.5])),
        ("limit", 0, pytest.approx([4.5] * 4)),
        ("limit", 2, pytest.approx([-1] * 4)),
        ("final target", 0, pytest.approx([2])),
    ]
    assert guides.others == [1]


def test_long_tick_labels_do_not_overlap():
    def overlap(figure):
        figure.draw_without_rendering()
        boxes = [each.get_window_extent() for each in figure.axes[0].get_xticklabels()]
        return any(one.overlaps(other) for one, other in itertools.pairwise(boxes))

    figure, [axes, _] = panels(2, 2, 2)
    axes.set_xlim(-0.0105, 0.0095)
    assert overlap(figure)
    assert not overlap(thin_ticks(figure))


def test_without_a_terminal_a_stage_logs_its_counts_and_the_time_left(monkeypatch, tmp_path, capfd):
    monkeypatch.setattr(progress, "HEARTBEAT_SECONDS", 0.01)
    file = tmp_path / "log"
    with progress.logged("dataset", file, lambda: 180), progress.part_of(100, done=40):
        bar = dcv.progress("Solving", 10)
        bar.update(5)
        assert any("45 of 100" in file.read_text() for _ in range(1_000_000))
    assert "dataset: Solving, 45 of 100; the run has up to about 3 min left" in file.read_text()
    assert "dataset: done in " in capfd.readouterr().err
