"""What headings mean; exports of instruments and trackers; tables in parts, sheets and arrays."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from instrument_files import DEEPLABCUT, KINOVEA, LABVIEW, TRACKMATE

import gym_bistable as gb
from gym_bistable import InputError
from gym_bistable.files.headings import FORCE, TIME, Field
from gym_bistable.files.record import read_record
from gym_bistable.files.sources import listed
from gym_bistable.files.table import read_table
from gym_bistable.files.units import quantity

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

CURVE = Field("extension", "m", "[xz]|position|extension", "position"), FORCE
INCH, POUND = 0.0254, 4.4482216152605
X = np.linspace(-0.002, 0.022, 49)
F = 5e6 * X * (X - 0.012) * (X - 0.02)


def saved(text):
    Path("t.csv").write_text(text, encoding="utf-8")
    return "t.csv"


def values(source, fields=CURVE, **flags):
    return np.array([*read_table(source, fields, **flags).values.values()])


@pytest.mark.parametrize(
    ("header", "sizes"),
    [
        ("x (mil),Load (Pounds)", [INCH / 1000, POUND]),
        ("x (in.),Load (lbs.)", [INCH, POUND]),
        ("X [µM],LOAD [KN]", [1e-6, 1e3]),
        ("x,Load\nnm,pound-force", [1e-9, POUND]),
    ],
)
def test_a_unit_is_what_a_laboratory_means(header, sizes):
    assert values(saved(f"{header}\n1,1\n"))[:, 0] == pytest.approx(sizes)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("x (px),force_N", "'px'.*its scale"),
        ("x_pixels,force_N", "'pixels'.*its scale"),
        ("x (pt),force_N", "'pt'"),
        ("Torque (Nm),force_N", "no header names a column of extension"),
        ("x_mm,force_kPa", "'kPa'"),
    ],
)
def test_other_units_are_refused(header, cause):
    with pytest.raises(InputError, match=cause):
        values(saved(f"{header}\n1,1\n"))


def test_a_channels_letter_is_no_unit():
    with pytest.warns(UserWarning, match="column 1 is assumed to be in s"):
        assert values(saved("Time A,force_N\n2,1\n"), (TIME, FORCE))[0] == 2
    assert values(saved("Time (sec.),force_N\n2,1\n"), (TIME, FORCE))[0] == 2


def test_values_and_flags_know_the_same_traps():
    assert [quantity("x", x, "m") for x in ("1000 mil", "1 in.")] == pytest.approx([INCH, INCH])
    with pytest.raises(InputError, match="no known unit"):
        quantity("x", "5 px", "m")
    for units in ("px,N", "2px,N", "Nm,N", "0mm,N", "mm,V"):
        with pytest.raises(InputError, match="--units"):
            values(saved("x,force\n1,1\n"), units=units)


def test_an_oscilloscopes_channels_take_scales():
    text = "Model,A\nVertical Position,0.25,\n,,\nLabel,,\nTIME,CH1,CH2\n0,2,3\n1,2,3\n"
    flags = {"columns": "CH1,CH2", "units": "10mm/V,2N/V"}
    assert values(saved(text), **flags)[:, 0] == pytest.approx([0.02, 6])
    assert values(saved(text.replace("CH2", "CH2 (mV)")), **flags)[1, 0] == pytest.approx(0.006)


def test_the_advice_lists_every_column():
    with pytest.raises(InputError, match="1 stamp; 2 fz; 3 z; 4 aux"):
        values(saved("stamp,fz,z,aux\n0,1,2,3\n"))


@pytest.mark.parametrize("delimiter", "\t,")
def test_labview(delimiter):
    text = LABVIEW.replace("\t", delimiter)
    np.testing.assert_allclose(values(saved(text)), np.outer([INCH, 2 * POUND], [1, 2, 3]))
    assert values("t.csv", (TIME, FORCE))[0].tolist() == [0, 0.25, 0.5]
    second = text[text.index("Channels") :].replace("\n0.", "\n1.")
    assert values(saved(text + second), (TIME, FORCE))[0, 2:4].tolist() == [0.5, 1]
    with pytest.raises(InputError, match="line 25"):
        values(saved(text + second.replace("Pounds", "N")), (TIME, FORCE))


def block(xs, force):
    return "x_m,force_N\n" + "".join(f"{x},{force}\n" for x in xs)


@pytest.mark.parametrize("title", ["", "\n", "\nSpecimen 2\nWidth,5\n"])
@pytest.mark.parametrize("xs", [range(9), [0, 1, 2, 3, 2, 1, 0]])
def test_specimens_are_not_pooled(title, xs):
    path = saved(block(xs, 1) + title + block(xs, 2))
    with pytest.raises(InputError, match=r"2 specimens.*--sheet 1"):
        values(path)
    assert values(path, sheet="2").tolist() == [list(xs), [2] * len(xs)]
    with pytest.raises(InputError, match="only 1, 2"):
        values(path, sheet="3")


def test_a_specimen_keeps_apart_from_another_origin_and_from_results():
    assert values(saved(block(range(5), 1) + block(range(20, 25), 2)), sheet="2")[0, 0] == 20
    text = block(range(9), 1) + "Width,Height\n1,7\n" + block(range(9), 2)
    assert values(saved(text), sheet="3")[1].tolist() == [2] * 9


def test_a_header_on_each_page_or_a_turn_begins_no_specimen():
    text = block(range(5), 1) + block(range(5, 9), 1) + block(range(8, 0, -1), 1)
    assert values(saved(text)).shape == (2, 17)


def test_a_column_may_name_the_specimen():
    path = saved("Specimen,x_m,force_N\nA,0,1\nA,1,1\nB,0,2\nB,1,2\n")
    with pytest.raises(InputError, match="A from line 2; B from line 4"):
        values(path)
    assert values(path, sheet="B").tolist() == [[0, 1], [2, 2]]


def test_hidden_sheets_and_formulas():
    book = openpyxl.Workbook()
    for title, force in (("Old", 7), ("New", 1), ("Computed", "=A2*2")):
        sheet = book.create_sheet(title)
        sheet.append(["x_m", "force_N"])
        sheet.append([0, force])
        sheet.sheet_state = "visible" if title == "New" else "hidden"
    book.save("t.xlsx")
    assert (values("t.xlsx")[1], values("t.xlsx", sheet="old:1")[1]) == (1, 7)
    with pytest.raises(InputError, match="no stored values"):
        values("t.xlsx", sheet="Computed")


@pytest.mark.parametrize(
    ("text", "units"),
    [(KINOVEA, "time=ms,x=mm"), (TRACKMATE, None), (DEEPLABCUT, "time=100fps,x=0.5mm/px")],
    ids=["Kinovea", "TrackMate", "DeepLabCut"],
)
def test_trackers(text, units):
    with nullcontext() if text == DEEPLABCUT else pytest.warns(match="took the tracks"):
        record, frames = read_record(saved(text), 3, units=units), np.arange(14)
    np.testing.assert_allclose(record.times, frames / 100)
    assert list(record.positions) == [0, 1]
    np.testing.assert_allclose([*record.positions.values()], np.add.outer([0, 30], frames) / 1e3)


def test_tracks_are_assigned_aloud_or_by_choice():
    with pytest.warns(UserWarning, match="0 for x1, 1 for x2"):
        record = read_record(saved(TRACKMATE.replace("ID3,3,1,33,5,0.03,3\n", "")), 2)
    assert np.flatnonzero(np.isnan(record.positions[1])).tolist() == [3]
    chosen = read_record("t.csv", 3, sheet="1,,0").positions
    assert {i: x[0] for i, x in chosen.items()} == {0: 0.03, 2: 0}
    with pytest.raises(InputError, match="2 tracks, for only 1"):
        read_record("t.csv", 1)
    with pytest.raises(InputError, match=r"'frames'.*its scale"):
        read_record(saved(DEEPLABCUT), 2)


def test_frames_and_mirrored_tracks():
    text = '"R0",,,"R1",\n"Index [1]","X [mm]","W [mm]","X [mm]","W [mm]"\n0,9,0,8,0\n1,9,-2,8,-1\n'
    record = read_record(saved(text), 2, "command", "1,3,5", "time=4000fps,x=-mm")
    assert (record.times[1], record.positions[0][1], record.positions[1][1]) == (25e-5, 2e-3, 1e-3)


NAMED = {"force_N": F, "extension_mm": 1e3 * X}


@pytest.mark.parametrize(
    ("data", "units"),
    [
        (NAMED, None),
        (pd.DataFrame(NAMED), None),
        (pd.DataFrame(NAMED).set_index("extension_mm"), None),
        (pd.DataFrame(NAMED).to_records(index=False), None),
        (pd.DataFrame(np.c_[X, F]), "m,N"),
        (np.c_[X, F], "m,N"),
        ((X, F), "m,N"),
    ],
)
def test_a_spring_from_arrays(data, units):
    spring = gb.read_spring(data, columns=units and "1,2", units=units)
    np.testing.assert_allclose([*spring.table.values.values()], [X, F], atol=1e-15)
    assert spring.wells == pytest.approx((0, 0.02), abs=2e-4)
    assert len(listed([data, data])) == 2
    assert isinstance(data, tuple) or listed(data)[0] is data


@pytest.mark.parametrize("data", [X, (X, F[1:]), {"x": X, "force": 1}, None, 3, [], {}])
def test_what_is_no_table_is_refused(data):
    with pytest.raises(InputError, match="columns of one length"):
        gb.read_spring(data)
