"""Files as instruments and trackers save them, and units as people type them."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from paths import DATA

from gym_bistable import InputError, load_chain, read_spring
from gym_bistable.control.protocol_file import read_protocol
from gym_bistable.files.record import read_record
from gym_bistable.files.units import quantity

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FILES = DATA / "instruments"


def saved(text, name="t.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return name


@pytest.mark.parametrize(
    ("text", "unit", "meant"),
    [
        ("100 gr", "kg", "g"),
        ("5 gr/s", "kg/s", "g"),
        ("30 Mg", "kg", "mg"),
        ("5 Mm", "m", "mm"),
        ("2 Ms", "s", "ms"),
        ("11 grad", "degree", "deg"),
    ],
)
def test_a_unit_that_pint_would_misread_is_refused_with_a_hint(text, unit, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        quantity("x", text, unit)


def test_g_is_gravity_in_an_acceleration_and_a_gram_in_a_mass():
    text = 'drive = "stage"\nmax_acceleration = "10 g"\nmax_jerk = "200 G/s"\n'
    chain = load_chain(saved(text, "rig.toml"))
    assert (chain.max_acceleration, chain.max_jerk) == (98.0665, 1961.33)
    assert quantity("mass", "10 g", "kg") == 0.01
    with pytest.raises(InputError, match="does not convert"):
        quantity("max_acceleration", "10 kg", "m/s^2")


@pytest.mark.parametrize("n_columns", [3, 4])
def test_units_above_the_table_are_read(n_columns):
    lines = (FILES / "units_in_preamble.csv").read_text().splitlines()
    spring = read_spring(saved("\n".join("\t".join(x.split("\t")[:n_columns]) for x in lines)))
    assert spring.wells == pytest.approx((0, 0.0127), abs=2e-5)
    assert spring.switching_fields == pytest.approx([-1.07, 1.07], abs=0.01)


@pytest.mark.parametrize(
    ("preamble", "header", "values"),
    [
        ("Time unit,ms,\nLoad Units;kN\n", "Time,Load", [0.002, 3000]),
        ("# time_unit = min\n# Units: [mN]\n", "Time,Load", [120, 0.003]),
        ("Units: kN\nTime unit: ms\n", "Time (s),Load (N)", [2, 3]),
    ],
)
def test_a_unit_above_the_table_yields_to_the_heading(preamble, header, values):
    table = read_protocol(saved(f"{preamble}{header}\n2,3\n"))
    assert [table.values["time"][0], table.values["force"][0]] == pytest.approx(values)


def test_volts_above_the_table_need_a_scale():
    with pytest.raises(InputError, match=r"'V'.*its scale"):
        read_protocol(saved("Load unit: V\ntime_s,Load\n0,1\n"))


@pytest.mark.parametrize("name", ["empty_time_column.lvm", "empty_time_column_2ch.lvm"])
@pytest.mark.parametrize("mark", ".,")
def test_labview_times_follow_from_x0_and_delta_x(name, mark):
    text = (FILES / name).read_text().replace(".", mark)
    table = read_protocol(saved(text))
    assert table.values["time"] == pytest.approx(0.1 * np.arange(40))
    assert table.values["force"][1] in (0.123702, -0.042137)


def test_each_labview_segment_has_its_own_clock():
    text = (FILES / "empty_time_column.lvm").read_text()
    second = text[text.index("Channels") :].replace("0.0000000000000000E+0", "7.5")
    times = read_protocol(saved(f"{text}\t\n{second}")).values["time"]
    assert times[39:42] == pytest.approx([3.9, 7.5, 7.6])


def test_labview_channels_on_different_clocks_give_no_time():
    text = (FILES / "empty_time_column_2ch.lvm").read_text().replace("0.1\t0.1", "0.1\t0.2")
    with pytest.raises(InputError, match="X0 and Delta_X"):
        read_protocol(saved(text))
    assert read_spring("t.csv").wells == pytest.approx((0, 0.01), abs=1e-5)


def test_a_kinovea_workbook_gives_its_tracks():
    with pytest.warns(UserWarning, match="1 for x1, 2 for x2"):
        record = read_record(FILES / "kinovea.xlsx", 2, units="x=0.1mm/px")
    assert record.times == pytest.approx(np.arange(331) / 1000)
    travels = [track[-1] - track[0] for track in record.positions.values()]
    assert travels == pytest.approx([0.022, 0.044], abs=1e-3)


def test_a_bad_last_row_of_a_track_is_not_taken_for_a_title():
    track = "time_s,x_m\n" + "".join(f"{i},0\n" for i in range(9))
    with pytest.raises(InputError, match="line 11: x_m"):
        read_record(saved(f"{track}9,?\n\nbase\n{track}"), 2)


@pytest.mark.parametrize("labels", ["above", "beside", "none"])
def test_data_in_rows_are_named_as_such(labels):
    header, *rows = (FILES / "rows_not_columns.csv").read_text().splitlines()
    lines = {
        "above": [header, *rows],
        "beside": [f"{name},{row}" for name, row in zip(header.split(","), rows, strict=True)],
        "none": rows,
    }
    with pytest.raises(InputError, match="the data lie in rows"):
        read_spring(saved("\n".join(lines[labels])))


def test_a_column_of_frames_is_offered_for_the_time():
    text = "Trajectory,Frame,x,y\n" + "".join(f"1,{i},5,5\n" for i in range(9))
    with pytest.raises(InputError, match="--columns time=Frame"):
        read_record(saved(text), 2, units="time=1000fps,x=0.1mm/px")


def test_a_sheet_is_not_passed_over_in_silence_for_its_units():
    book = openpyxl.Workbook()
    for title, heading in (("Raw", "force (V)"), ("Old", "force_N")):
        sheet = book.create_sheet(title)
        sheet.append(["time_s", heading])
        sheet.append([0, 1])
    book.save("t.xlsx")
    with pytest.warns(UserWarning, match=r"'Old'.*and not.*'Raw'.*'V'"):
        read_protocol("t.xlsx")
