"""Protocol files: round trips, files as people save them, and damage."""

import numpy as np
import pytest
import reference
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from text_files import ENCODINGS, saved

from gym_bistable import (
    Chain,
    InputError,
    load_chain,
    replay,
    save_chain,
    save_protocol,
    write,
)
from gym_bistable.control.protocol_file import read_protocol
from gym_bistable.physics.dynamics.motion import at_rest

TABLE = "time_s,force_N\n0,1\n0.25,-0.5\n0.3,0.125\n"
reuses_folder = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=80
)


@reuses_folder
@given(
    forces=st.lists(st.floats(-1, 1), min_size=1, max_size=6),
    encoding=st.sampled_from(ENCODINGS),
    dialect=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), (", ", "."), ("  ", ".")]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Série 3, µ-bench; 20 °C\n", "sep=;\n", "# notes\n\n"]),
    case=st.sampled_from([str, str.upper, str.lower]),
    quote=st.sampled_from(["", '"']),
)
def test_a_protocol_reads_the_same_however_it_was_saved(
    forces, encoding, dialect, newline, title, case, quote
):
    times = [0.125 * i * i for i in range(len(forces))]
    rows = [("time_s", "force_N"), *zip(times, forces, strict=True)]
    lines = (
        dialect[0].join(quote + case(str(x)).replace(".", dialect[1]) + quote for x in row)
        for row in rows
    )
    table = read_protocol(saved(title + newline.join(lines), encoding))
    assert tuple(x.tolist() for x in table.values.values()) == (times, forces)


@pytest.mark.parametrize(
    "text",
    [
        'Force [N],note,Time (s)\n1,é,0\n,,\n−0.5,"a,\nb",0.25\n0.125,,0.3\n',
        TABLE.replace("\n", ",\n"),
        "```csv\n" + TABLE.replace("_N\n", "_N\n[s],[N]\n") + "```\n",
        TABLE.replace("0.25,-0.5", "time_s,force_N\n# pause\n.25,-5e-1"),
        'time_s,force_N\n0,1\n"0,25","-0,5"\n"0,3","0,125"\n',
    ],
)
def test_more_forms_of_a_protocol(text):
    table = read_protocol(saved(text))
    assert tuple(x.tolist() for x in table.values.values()) == ([0, 0.25, 0.3], [1, -0.5, 0.125])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE + "0.2,0\n", "line 5: time must increase"),
        (TABLE + "0.3,0\n", "line 5: time must increase"),
        ("title\n\n" + TABLE + "1,nan\n", "line 7: force_N must be a finite number"),
        (TABLE + "1e999,0\n", "line 5: time_s must be a finite number"),
        (TABLE + "1\n", "line 5: force_N must be"),
        (TABLE + "1,5,0,5\n", "line 5: more cells"),
        (TABLE + '1,"0\n', "line [56]"),
        ("time_s;force_N\n0.5;0\n1,000;0\n", "line 3: .* mixes decimal"),
        (TABLE + "1,2\n", "line 5: 2 N is past"),
        ("time_s,speed\n0,1\n", "no header names a column of force"),
        ("", "no header"),
        ("time_s,force_N\n", "rows of numbers"),
        ("time_s,force_N,format\n0,1,3\n", "upgrade"),
        ("PK\x03\x04\x00" + "x" * 99, "not a text file"),
    ],
)
def test_a_bad_protocol_names_the_file_and_line(text, cause):
    with pytest.raises(InputError, match=f"mine.csv.*{cause}"):
        replay(saved(text, name="mine.csv"), "000")


def test_limits_of_a_protocol(monkeypatch):
    with pytest.raises(InputError, match="the limit for this chain"):
        replay(saved(TABLE + "1e12,0\n"), "000")
    monkeypatch.setattr("gym_bistable.files.table.MAX_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read_protocol(saved(TABLE))


def test_uneven_steps_match_scipy():
    result = replay(saved(TABLE + "1.337,-1\n"), "101")
    expected, _, _ = reference.run(
        Chain(), at_rest(Chain(), "101"), [1, -0.5, 0.125, -1], [0.25, 0.05, 1.037, 0.1]
    )
    assert result.states[-1] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_saved_files_replay_to_the_very_same_end(random_chain, seed):
    protocol = write("111", "010", random_chain(seed), effort=0.1)
    save_protocol(protocol, "p.csv")
    save_chain(protocol.chain, "chain.toml")
    assert load_chain("chain.toml") == protocol.chain
    result = replay("p.csv", "111", protocol.chain)
    assert (result.state, result.holds, result.steps) == ("010", True, protocol.steps)
    assert np.array_equal(result.states, protocol.states)
