"""The one reader of tables: files as laboratories save them, ambiguous ones, and any bytes."""

import contextlib
import io
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from instrument_files import DEEPLABCUT, KINOVEA, LABVIEW, TRACKMATE

from gym_bistable import InputError
from gym_bistable.files import rows
from gym_bistable.files.headings import FORCE, TIME
from gym_bistable.files.record import read_record
from gym_bistable.files.table import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

ROWS = "0,1\n0.25,-0.5\n0.5,0.125\n"
MILLI = "0,1000\n250,-500\n500,125\n"
PLAIN = "time_s,force_N\n" + ROWS
VALUES = [[0, 0.25, 0.5], [1, -0.5, 0.125]]
SCOPE = "".join(f"Setting {i},{i}.5\n" for i in range(18)) + "Scale,0.5,2\nUnits,V,V\n"
SPECIMENS = (
    "Éprouvette 1;;Éprouvette 2;\nDurée;Charge;Durée;Charge\n(ms);(kN);(s);(N)\n"
    "0;0,5;0;1\n1;0,25;0,25;-0,5\n2;0;0,5;0,125\n3;0;;\n"
)
many = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)


def read(text, encoding="utf-8", **flags):
    Path("t.csv").write_bytes(text.encode(encoding) if isinstance(text, str) else text)
    return [x.tolist() for x in read_table("t.csv", (TIME, FORCE), **flags).values.values()]


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for row in cells:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "# columns: time_s force_N u1_m\n0 1 7\n0.25 -0.5 8\n0.5 0.125 9\n",
        "# time_s, force_N\n" + ROWS.replace(",", " "),
        "% Test time (s)   Standard force (N)\n" + ROWS.replace(",", "   "),
        "Time (s) Force (N)\n" + ROWS.replace(",", " "),
        "Time (ms),Force (mN)\n" + MILLI,
        "TIME_MS,force_mn\n" + MILLI,
        "t/ms,F/mN\n" + MILLI,
        "time,force\n# ms, mN\n" + MILLI,
        "time,force\n(ms),(mN)\n" + MILLI,
        "Zeit in ms;Kraft in mN\n" + MILLI.replace(",", ";"),
        "Time (sec),Load (kN)\n0,0.001\n0.25,-0.0005\n0.5,0.000125\n",
        "Time,Travel,Load\ns,mm,N\n0,7,1\n0.25,8,-0.5\n0.5,9,0.125\n",
        "#run 3\n#\ntime_s,force_N\n#\n0,1 # go, now\n#half\n0.25,-0.5\n0.5,0.125,# end\n",
        "#,time_s,force_N\n#1,0,1\n#2,0.25,-0.5\n#3,0.5,0.125\n",
        "note,time_s,force_N\nrun #1,0,1\nmax,0.25,-0.5\n,0.5,0.125\n",
        "time_s,Time (ms),force_N,Load (V)\n0,1,1,3\n0.25,2,-0.5,3\n0.5,3,0.125,3\n",
        "Results\nWidth,Height\n(mm),(mm)\n1,2\n\n" + PLAIN,
        SCOPE + PLAIN,
        "# Time (s), Force (N)\n" + ROWS.replace(",", ", "),
        "# Measured in,(2016),\ntime_s,force_N,\n(s),(-),\n" + ROWS,
        "Time\uff08ms\uff09;Force\uff08mN\uff09\n0;1\u00a0000,0\n250;-500\n500;125\n",
        'time_ms,force_mN\n0,"1,000.0"\n250,-500\n500,125\n',
    ],
)
def test_ordinary_forms_read_in_silence(text):
    assert read(text) == VALUES


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (ROWS, "column 1 is taken for time .* assumed to be in s"),
        ("time,force\n" + ROWS, "column 2 is assumed to be in N"),
        ("time_s,force_N\n# ms, mN\n" + MILLI, "read in ms, though the header also says s"),
        (SCOPE + "TIME,CH1\n" + ROWS, "column 2 is taken for force"),
        ("Hora (ms),Peso (mN)\n" + MILLI, "column 2 is taken for force"),
        (PLAIN + "\nTotal,0.625\n", "left out line 6"),
        (PLAIN + "End of data\n", "left out line 5"),
        (PLAIN.replace("\n", ",\n") + "\n0.75,0.625,Total\n", "left out line 6"),
    ],
)
def test_what_is_assumed_or_left_out_is_said(text, warning):
    with pytest.warns(UserWarning, match=warning):
        assert read(text) == VALUES


def test_bare_totals_are_left_out_but_a_row_after_a_pause_is_not():
    text = "time_s,force_N\n" + "".join(f"{i},0.{i}\n" for i in range(6))
    with pytest.warns(UserWarning, match="left out line 9"):
        assert len(read(text + "\n15,1.5\n")[0]) == 6
    assert len(read(text + "\n14,0\n")[0]) == 7


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SPECIMENS, "2 columns may be time.*--columns.*3 Éprouvette 2 Durée"),
        ("0,1,2\n1,2,3\n", "--columns time="),
        ("time (s),force (V)\n" + ROWS, "'V', which is no unit of force.*--units"),
        ("time,force\ns,V\n" + ROWS, "'V', which is no unit of force"),
        ("time_s,force_V\n" + ROWS, "'V', which is no unit of force"),
        ("TIME (S),FORCE (MN)\n" + ROWS, "'MN'"),
        ("my run time_s force_N\n0 1 2\n1 2 3\n", "4 words over 3 columns"),
        ("time_ms\tforce_N\n0\t1\n500\t1\n1,000\t1\n", "line 4.*thousands"),
        ("time_s,force_N\n0,oops\n1,1\n2,1\n", "line 2: force_N"),
        ("0,oops\n1,1\n2,1\n", "line 1: force_N"),
        (PLAIN + "#N/A,1\n2,1\n", "line 5: time_s"),
        (PLAIN + "\nSecond run\n" + ROWS, "2 from line 7"),
        ("time,force\n0 s,1 N\n", "line 2: each column needs a bare number"),
        ("time_s\tforce_N\nabout 0\t1\n1\t1\n", "line 2: time_s must be"),
        (PLAIN + "1,1_0\n", "line 5"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=f"t.csv.*{cause}"):
        read(text)


def test_flags_overrule_the_header():
    assert read(SPECIMENS, "cp1252", columns="3,4") == VALUES
    assert read(SPECIMENS, columns={"time": 3, "force": "eprouvette 2 charge"}) == VALUES
    assert read("time_s,force_N\n" + MILLI, units="ms,mN") == VALUES
    assert read("time_s,CH1 (V)\n" + ROWS, columns="force=CH1", units="force=-2N")[1][0] == -2
    assert read("time_s,force (gf)\n0,1000\n") == [[0], [9.80665]]
    for flags in ({"columns": "1,1"}, {"columns": "3"}, {"units": "mm"}, {"units": "x=m"}):
        with pytest.raises(InputError, match=f"--{next(iter(flags))}"):
            read(PLAIN, **flags)


def test_workbooks():
    data = [["Run 3"], [], ["Time", "Force"], ["s", "N"], *zip(*VALUES, strict=True)]
    assert read(workbook(Results=[["Width", "Height"], [1, 2]], Data=data)) == VALUES
    two = workbook(A=[["time_s", "force_N"], [0, 7]], B=data)
    assert read(two, sheet="b") == VALUES
    with pytest.raises(InputError, match=r"'A'.*'B'.*--sheet"):
        read(two)
    with pytest.raises(InputError, match=r"save it as CSV or \.xlsx"):
        read(two[:-99])


def test_too_many_rows_are_refused_before_any_is_read(monkeypatch):
    monkeypatch.delattr(rows.Body, "read")
    with pytest.raises(InputError, match="limit of 1,000,000 rows"):
        read("time_s,force_N\n" + "1,1\n" * 1_000_001)


def test_records():
    Path("r.csv").write_text("time_s,x3_mm,x1_m,command_m\n0,1,2,3\n1,,4,5\n")
    record = read_record("r.csv", 3)
    assert (record.drive.values.tolist(), list(record.positions)) == (
        [3, 5],
        [0, 2],
    )
    np.testing.assert_equal(record.positions[2], [0.001, np.nan])
    with pytest.raises(InputError, match="only 2 masses"):
        read_record("r.csv", 2)

    Path("r.txt").write_text("mass_A\nt\tx\ty\n0,0E0\t1,5E1\t7\n0,1\t16\t7\n")
    with pytest.warns(UserWarning, match="assumed"), pytest.raises(InputError, match="x1=x"):
        read_record("r.txt", 3)
    record = read_record("r.txt", 3, "command", "x2=x", "time=s,x=0.5 mm")
    assert record.positions[1] == pytest.approx([0.0075, 0.008])


@many
@given(
    data=st.lists(st.tuples(*[st.floats(-1e3, 1e3)] * 3), min_size=1, max_size=5),
    order=st.permutations(range(3)),
    units=st.sampled_from([("s", "N", 1, 1), ("ms", "kN", 1e-3, 1e3), ("min", "mN", 60, 1e-3)]),
    form=st.sampled_from(["{} ({})", "{}[{}]", "{}_{}", "{}\n{}", "{}\n({})"]),
    dialect=st.sampled_from([",.", ";,", "\t,", "\t.", " .", " ,", "|."]),
    preamble=st.sampled_from(["", "Essai n° 3; 20,5 °C\n\n", SCOPE, "# time and force, run 2\n"]),
)
def test_any_layout_gives_the_same_numbers(data, order, units, form, dialect, preamble):
    names = zip(("Time", "Force", "Work"), (*units[:2], "J"), strict=True)
    header = zip(*(form.format(*name).split("\n") for name in names), strict=True)
    cells = [*header, *([repr(x).replace(".", dialect[1]) for x in row] for row in data)]
    text = preamble + "\n".join(dialect[0].join(row[i] for i in order) for row in cells)
    assert read(text) == (np.array(data)[:, :2] * units[2:]).T.tolist()


PIECES = [*'\n\n\n,,;\t "#%()-.e\0µ', "0", "1", "2.5", "1e999", "nan", "time", "force", "_s", "ms"]


@many
@given(
    st.sampled_from([b"", PLAIN.encode(), SPECIMENS.encode(), b"\xff\xfe", b"PK\x03\x04"]),
    st.integers(0, 120),
    st.binary() | st.lists(st.sampled_from(PIECES), max_size=40).map(lambda x: "".join(x).encode()),
)
def test_any_bytes_give_a_table_or_an_input_error(base, at, noise):
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", UserWarning)
        times, forces = read(base[:at] + noise + base[at:])
        assert len(times) == len(forces) > 0
        assert np.isfinite([times, forces]).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_mangled_export_gives_a_table_or_an_input_error(seed):
    rng = np.random.default_rng(seed)
    bases = [PLAIN + PLAIN, SPECIMENS, SCOPE + PLAIN, LABVIEW, DEEPLABCUT, KINOVEA, TRACKMATE]
    samples = [x.encode() for x in bases] + [workbook(A=[["time_s", "force_N"], [0, "=A2"]])]
    read_some = 0
    for _ in range(100):
        raw = bytearray(samples[rng.integers(len(samples))])
        for _ in range(rng.integers(1, 5)):
            at, other = rng.integers(len(raw) + 1, size=2)
            pieces = b"", rng.bytes(1), raw[other : other + 30], rng.choice(PIECES).encode()
            raw[at : at + rng.choice([0, 1, 20])] = pieces[rng.integers(4)]
        Path("t.csv").write_bytes(raw)
        for reader in (
            lambda: read_table("t.csv", (TIME, FORCE)),
            lambda: read_record("t.csv", 3, units="time=s,x=mm").table,
        ):
            with warnings.catch_warnings(), contextlib.suppress(InputError):
                warnings.simplefilter("ignore", UserWarning)
                table = reader()
                assert {len(x) for x in table.values.values()} == {len(table.lines)}
                assert np.isfinite(table.values["time"]).all()
                read_some += 1
    assert read_some > 5
