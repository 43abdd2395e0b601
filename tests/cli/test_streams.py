"""What every command does about its inputs and its standard streams."""

import errno
import io
import os
import shutil
from pathlib import Path

import pytest
from paths import ROOT

from gym_bistable import Chain, save_agent, shipped_agent
from gym_bistable.cli.main import main


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (
            "write 000 010 --chain mine.toml --csv ./mine.toml",
            "exists and is no protocol",
        ),
        ("write 000 010 --chain mine.toml --csv link", "link exists and is no protocol"),
        ("write 000 010 --agent a.npz --csv a.npz", "must end in .csv"),
        ("write 000 010 --csv p.gif --gif new/../p.gif", "must end in .csv"),
        ("write 000 010 --csv w.xlsx", "must end in .csv"),
        ("replay p.svg --start 000 --plot p.svg", "p.svg exists and is no picture"),
        ("write 0 1 --chain rig.toml --csv c.csv", "c.csv exists and is no protocol"),
        ("write 000 010 --csv new/../c.csv", "c.csv exists and is no protocol"),
        ("benchmark three --method agent --csv c.csv", "c.csv exists and is no table of scores"),
        ("spring p.svg --plot p.svg", "p.svg exists and is no picture"),
    ],
)
def test_an_output_destroys_no_other_kind_of_file(refused, line, cause):
    Path("mine.toml").write_text("eta = 2")
    Path("rig.toml").write_text('[[cell]]\ncurve = "c.csv"')
    shutil.copy(ROOT / "examples/shells/shell_180.csv", "c.csv")
    os.link("mine.toml", "link")
    Path("p.svg").write_text("time_s,force_N\n0,1\n")
    save_agent(shipped_agent(Chain()), "a.npz")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    refused(line, cause)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_signs_are_spelled_out_where_a_stream_lacks_them(monkeypatch, encoding):
    Path("p.csv").write_text("time_s,force_N\n0,0\n")
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    with pytest.raises(SystemExit, match="0"):
        main(["replay", "p.csv", "--start", "111"])
    text = stream.buffer.getvalue().decode("ascii")
    assert ("111 -> 111" in text, "eta = 2" in text, "?" in text) == (True, True, False)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EPIPE])
def test_a_full_disk_or_a_closed_pipe_is_a_message(monkeypatch, refused, code):
    class Failing(io.StringIO):
        def flush(self):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr("sys.stdout", Failing())
    refused("graph --json", os.strerror(code))


def test_an_interruption_inside_a_kernel_is_status_130(monkeypatch, cli):
    def interrupted(*_, **__):
        inner = SystemError()
        inner.__cause__ = KeyboardInterrupt()
        raise SystemError from inner

    monkeypatch.setattr("gym_bistable.control.playback.replay", interrupted)
    outcome = cli("replay p.csv --start 000")
    assert (outcome.status, outcome.err) == (130, "Interrupted.\n")
