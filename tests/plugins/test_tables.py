import datetime

import numpy as np
import openpyxl
import pytest

import dcvframe as dcv
from dcvframe.app.config import compose
from dcvframe.app.settings import build_setup
from dcvframe.data.dataset import save_dataset
from support import QUICK, build_dataset, command, integrator_plant, setup

PLANT = dcv.Plant.unmodelled(
    "oven",
    {"température": "°C"},
    [dcv.Input("power", bounds=(0, 2000), unit="W")],
    dcv.Horizon("infinite", steps=1, dt=0.5, unit="min"),
)
CLEAN = "run,time,température,power\na,0,20.5,1500\na,0.5,21.25,1200.5\nb,0,-3,0\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)


def read(content, *overrides, name="runs.csv", plant=PLANT):
    if content is not None:
        with open(name, "wb") as file:  # noqa: PTH123
            file.write(content.encode() if isinstance(content, str) else content)
    config, _ = compose(["case=table", f"dataset.files='{name}'", *overrides])
    builder = build_setup(config, plant).dataset
    return builder.build(dcv.DatasetTask(plant, None, dcv.Window.of(plant), 0, None))


def assert_clean(dataset):
    runs = [np.hstack([each.y, each.u]).tolist() for each in dataset.recordings]
    assert runs == [[[20.5, 1500], [21.25, 1200.5]], [[-3, 0]]]


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "tabs": CLEAN.replace(",", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "semicolons": SEMICOLONS,
    "sep line": f"sep=;\n{SEMICOLONS}",
    "thousands": SEMICOLONS.replace("1500", "1.500").replace("1200", "1.200"),
    "capitals": HEADER.upper() + BODY,
    "title": f"Oven, line 2\n\n{CLEAN}",
    "units row": f"{HEADER},min,°C,W\n{BODY}",
    "units in header": f"run,time (min),température [°C],power [W]\n{BODY}",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "spaces": CLEAN.replace(",", " , ").replace("-", "\u2212"),
    "interleaved": HEADER + ROWS[0] + ROWS[2] + ROWS[1],
    "clock": CLEAN.replace(",0.5,", ",2026-01-02 08:00:30,").replace(
        ",0,", ",2026-01-02 08:00:00,"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_gives_the_same_dataset(form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("21.25", ""), "'température' has no value in row 3"),
        (CLEAN.replace("20.5,1500", "NaN,n/a"), "has no value in row 2"),
        (CLEAN.replace("21.25", "warm"), "row 3 has 'warm'"),
        (CLEAN.replace("21.25", "inf"), "row 3 has 'inf'"),
        (CLEAN.replace("a,0.5", "a,1.5"), "moves by 1.5 from row 2 to row 3"),
        (CLEAN.replace("b,0", ",0"), "'run' has no value in row 4"),
        (CLEAN.replace(".", ","), "row 2 has 5 cells"),
        (SEMICOLONS.replace("21,25", "21.25"), "Use one decimal sign"),
        ("température;power\n20;1,500\n", "'1,500' in row 2 may have"),
        ("température;power\n20;1.500\n", "'1.500' in row 2 may have"),
        (f"{HEADER},min,K,W\n{BODY}", "is in 'K', and the plant's is in '°C'"),
        (CLEAN.replace("1500", "2500"), "row 2 has 2500 for 'power', outside"),
        (CLEAN.replace("power", "heat"), "no column 'power'.*'heat'"),
        (CLEAN.replace("time", "power"), "not clear which column is 'power'"),
        (CLEAN.encode("cp850"), "dataset.encoding"),
        (HEADER, "no rows of data"),
        ("", "no column"),
        (b"PK\x03\x04 cut short", "cannot be opened"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message):
    with pytest.raises(dcv.DCVError, match=rf"'runs\.csv': .*{message}"):
        read(content)


def test_settings_settle_what_the_file_cannot():
    assert_clean(read(CLEAN.encode("cp850"), "dataset.encoding=cp850"))
    assert_clean(
        read(
            CLEAN.replace("power", "JI-7").replace("run", "Lot"),
            "dataset.columns={power:JI-7,run:lot}",
        )
    )
    assert read("température;power\n20;1,500\n", "dataset.decimal=','").samples.u.tolist() == [
        [1.5]
    ]


def test_a_workbook_with_a_cover_sheet_and_dates():
    book, start = openpyxl.Workbook(), datetime.datetime(2026, 1, 2)
    book.active.append(["About this file"])
    sheet, later = book.create_sheet("runs"), start + datetime.timedelta(seconds=30)
    for row in (
        [],
        HEADER.strip().split(","),
        [1, start, 20.5, 1500],
        [1, later, "21,25", 1200.5],
        [2, start, -3, 0],
    ):
        sheet.append(row)
    book.save("runs.xlsx")
    assert_clean(read(None, name="runs.xlsx"))
    book.copy_worksheet(sheet)
    book.save("runs.xlsx")
    with pytest.raises(dcv.DCVError, match=r"dataset\.sheet"):
        read(None, name="runs.xlsx")


def test_each_of_many_files_has_its_own_runs(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(CLEAN)
    assert [each.scenario for each in read(None, name="*.csv").recordings] == [0, 1, 2, 3]


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
def test_an_exported_dataset_reads_back_and_holds_no_formula(ending, tmp_path):
    plant = integrator_plant(
        measurements=[
            dcv.Measurement(name, value=lambda v: v.x, unit="m") for name in ("=1+1", "time")
        ]
    )
    original = build_dataset(plant, "dataset.scenarios=3")
    save_dataset(original, tmp_path / "dataset")
    command("export-dataset", "dataset", f"table.{ending}", check=True)
    copy = read(None, name=f"table.{ending}", plant=plant).samples
    for name, column in vars(original.samples).items():
        np.testing.assert_allclose(getattr(copy, name), column, rtol=1e-14)
    if ending == "xlsx":
        assert {cell.data_type for cell in openpyxl.load_workbook("table.xlsx").active[1]} == {"s"}


@pytest.fixture
def expert(tmp_path):
    """u = -0.88 x is nearly optimal for the integrator."""
    rows = [
        f"{run},{(x := start * 0.78**k)},{-0.88 * x}"
        for run, start in enumerate(np.linspace(-1, 1, 20))
        for k in range(12)
    ]
    (tmp_path / "expert.csv").write_text("\n".join(["run,x,u", *rows]))
    return [*QUICK[2:], "dataset=table", "dataset.files=expert.csv"]


def test_a_table_with_a_plant_is_tested_in_closed_loop(expert):
    assert 0 <= dcv.run(integrator_plant(), expert).metrics["policy"]["gap_percent"] < 0.05


def test_a_table_without_a_plant_gives_held_out_errors_and_says_so(expert):
    result = dcv.run(
        "table", [*expert, "report=true", "plant.measurements=[x]", "plant.inputs={u:[-2,2]}"]
    )
    assert result.metrics["policy"]["input_error_percent"] < 0.1
    assert result.metrics["test"]["samples"] + result.metrics["dataset"]["samples"] == 18 * 12
    assert "No closed loop was run" in result.report.read_text()
    assert result.verdict == "NOT TESTED"
    assert "NOT TESTED. No closed loop" in result._repr_html_()
    with pytest.raises(dcv.DCVError, match="no equations"):
        result.simulate()
    assert dcv.load_policy(result.folder / "policy").step([0.5]).u == pytest.approx(
        [-0.44], abs=0.005
    )
    with pytest.raises(dcv.DCVError, match="Name the table's signals"):
        setup(case="table")


def timed(times, dt=1, unit="s"):
    horizon = dcv.Horizon("infinite", steps=1, dt=dt, unit=unit)
    plant = dcv.Plant.unmodelled("p", {"y": ""}, [dcv.Input("u", bounds=(0, 9))], horizon)
    rows = "".join(f"{time};{index};1\n" for index, time in enumerate(times))
    return read(f"time;y;u\n{rows}", plant=plant).recordings[0].y[:, 0].tolist()


@pytest.mark.parametrize("start", ["2026-03-04 10:00", "2026-03-12 23:00", "2025-12-31 23:00"])
@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M", "%Y/%m/%d %H:%M:%S.%f"),
        *("%d %b %Y %H:%M", "%d-%b-%y %H:%M:%S", "%b %d, %Y %I:%M %p", "%y-%m-%d %H:%M"),
        *("%d.%m.%Y %H:%M:%S,000", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%y %H:%M CET", "%H:%M", "%I:%M %p"),
    ],
)
def test_clock_times_as_people_write_them(form, start):
    times = [
        datetime.datetime.fromisoformat(start) + datetime.timedelta(hours=k / 2) for k in range(5)
    ]
    texts = [each.strftime(form) for each in times]
    assert timed(texts, 30, "min") == [0, 1, 2, 3, 4]
    with pytest.raises(dcv.DCVError, match="moves by 60 from row 3 to row 4"):
        timed(texts[:2] + texts[3:], 30, "min")


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%m/%d/%Y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%y"])
def test_dates_alone(form):
    days = [datetime.date(2026, 2, 27) + datetime.timedelta(days=k) for k in range(4)]
    assert timed([each.strftime(form) for each in days], 24, "h") == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "times",
    [
        [f"{46085.4166667 + k / 2880:.7f}" for k in range(3)],
        [1772618400 + 30 * k for k in range(3)],
        [46085 + 30 * k for k in range(3)],
        ["25:59:30", "26:00:00", "26:00:30"],
        ["0:30", "1:00", "1:30"],
    ],
)
def test_serial_days_unix_time_and_durations(times):
    assert timed(times, 30) == [0, 1, 2]
    with pytest.raises(dcv.DCVError, match="the time moves by"):
        timed(times, 20)


def test_a_cell_that_is_no_time_is_named():
    with pytest.raises(dcv.DCVError, match="row 3 has 'soon' for 'time', which is no time"):
        timed(["4 Mar 2026 10:00:00", "soon"])
