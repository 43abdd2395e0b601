"""`export`: which transitions it makes, what it refuses at once, and what it trusts on resuming."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from paths import DATA

from gym_bistable import Chain, InputError, export, replay
from gym_bistable.api import export_folder, waveforms
from gym_bistable.api.controller import Controller
from gym_bistable.api.transition_patterns import matching_transitions
from gym_bistable.control.protocol import judge
from gym_bistable.control.reliability import Reliability
from gym_bistable.planning.monitor import check

CHAIN = Chain.standard(2)
STORED = [("01", "00"), ("01", "11"), ("11", "01")]
LINE = "export --springs 2 --rate 10 --out w"


@pytest.fixture(params=["format1", "format4"])
def folder(request):
    """A copy of a finished export, as a release wrote it. Never regenerate those."""
    return Path(shutil.copytree(DATA / request.param / "export", "w"))


@pytest.fixture
def planned(monkeypatch):
    """Lists what is planned, and answers from the stored waveforms, which is quick."""
    asked = []

    def plan(controller, ends, monitor):
        asked.append(ends)
        forces = replay(DATA / "format4/export" / f"{'_'.join(ends)}.csv", ends[0], CHAIN).forces
        return replace(judge(CHAIN, *ends, forces, "sturdy"), forces=tuple(forces))

    monkeypatch.setattr(Controller, "plan", plan)
    return asked


def resume(transitions=STORED, **options):
    return export(CHAIN, "w", 10, scale="0.5 N/V", transitions=transitions, **options)


def table_rows():
    return list(csv.DictReader(Path("w/waveforms.csv").read_text().splitlines()))


def as_a_spreadsheet_saves(path, delimiter=",", mark="."):
    """Whatever looks like a number becomes one."""

    def resaved(cell):
        try:
            return f"{float(cell):g}".replace(".", mark)
        except ValueError:
            return cell

    rows = csv.reader(path.read_text().splitlines())
    lines = [delimiter.join(map(resaved, row)) + "\r\n" for row in rows]
    path.write_bytes("".join(lines).encode("utf-8-sig"))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_stored_export_resumes_with_nothing_to_do(folder, planned):
    before = table_rows()
    result = resume()
    assert (result.complete, planned) == (True, [])
    assert [x.peak_load for x in result.waveforms] == [float(x["peak_load_N"]) for x in before]
    assert resume() == result


def test_an_export_in_volts_is_replayed_unaided(folder):
    for start, target in STORED:
        result = replay(folder / f"{start}_{target}.csv", start, CHAIN)
        assert (result.state, result.holds) == (target, True)
    assert result.table.columns["force"].unit == "0.5 N/V"


DAMAGES = {
    "emptied": lambda text: "",
    "cut in a row": lambda text: text[:-4],
    "less its last row": lambda text: "".join(text.splitlines(keepends=True)[:-1]),
    "turned": lambda text: text.replace(",0.", ",-0.").replace(",1.", ",-1."),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_waveform_is_made_again(folder, planned, damage):
    path = folder / "01_11.csv"
    path.write_text(DAMAGES[damage](path.read_text()))
    with pytest.warns(UserWarning, match=r"damaged.*01_11\.csv"):
        assert resume().complete
    assert planned == [("01", "11")]
    assert replay(path, "01", CHAIN).state == "11"


@pytest.mark.filterwarnings("ignore:.*damaged")
def test_a_measurement_under_a_waveform_s_name_is_named_and_kept(folder, planned):
    (folder / "01_11.csv").write_text("t,x1\n0,1\n")
    result = resume()
    assert (result.complete, planned) == (False, [])
    assert "01_11.csv exists and is no protocol" in result.waveforms[1].fault
    assert (folder / "01_11.csv").read_text() == "t,x1\n0,1\n"


@pytest.mark.parametrize("dialect", [",.", ";,", "\t."])
def test_a_table_that_a_spreadsheet_saved_changes_nothing(folder, planned, dialect):
    survivals = [row["survival"] for row in table_rows()]
    as_a_spreadsheet_saves(folder / "waveforms.csv", *dialect)
    assert (resume().complete, planned) == (True, [])
    assert [(row["start"], row["target"]) for row in table_rows()] == STORED
    assert [row["survival"] for row in table_rows()] == survivals

    as_a_spreadsheet_saves(folder / "waveforms.csv")
    assert [row["transition"] for row in table_rows()] == ["01 to 00", "01 to 11", "11 to 01"]


def test_a_user_s_own_column_is_not_overwritten(folder):
    table = folder / "waveforms.csv"
    table.write_text(table.read_text().replace("fault", "fault,notes"))
    with pytest.raises(InputError, match=r"'notes'.*rename"):
        resume()


def test_a_table_that_is_open_elsewhere_stops_nothing(folder, monkeypatch):
    def refuse(path, *_):
        raise InputError(f"cannot write {path}: Access is denied")

    monkeypatch.setattr(export_folder, "write_csv", refuse)
    with pytest.warns(UserWarning, match="Access is denied"):
        assert resume().complete


@pytest.mark.parametrize(
    ("change", "cause"), [({"format": 3}, "upgrade"), ({"format": 2, "waveforms": [1]}, "damaged")]
)
def test_settings_that_cannot_be_read_are_refused(folder, change, cause):
    settings = folder / "export.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        resume()


def test_a_withheld_waveform_shows_its_true_survival(planned, monkeypatch):
    bench = Reliability(trials=100, survived=38, loop="open", noise=None)
    monkeypatch.setattr(waveforms, "checked_waveform", lambda *_: (bench, ""))
    (waveform,) = resume("01:11").waveforms
    (row,) = table_rows()
    assert (waveform.file, waveform.survival, row["survival"]) == (None, 0.38, "0.38")
    assert "only 38%" in row["fault"]


def test_each_search_gets_the_time_limit(cli, monkeypatch):
    def search_for_ever(*_, **__):
        while True:
            check()

    monkeypatch.setattr("gym_bistable.planning.robust.plan_robust", search_for_ever)
    outcome = cli(f"{LINE} --transitions 00:11,*:00 --time-limit 0.01 --json")
    found = outcome.json["waveforms"]
    assert [(x["start"], x["target"]) for x in found] == [
        ("00", "11"),
        ("01", "00"),
        ("10", "00"),
        ("11", "00"),
    ]
    assert (outcome.status, all("longer --time-limit" in x["fault"] for x in found)) == (1, True)


def test_patterns_match_each_transition_once():
    chain = Chain.standard(4)
    chosen = matching_transitions(chain, "0000:*, *:0000, 0000:0101")
    assert (len(chosen), len(set(chosen))) == (30, 30)
    assert all("0000" in ends for ends in chosen)
    assert len(matching_transitions(chain, ["*:*"])) == 240


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--trials 10000000", "12 transitions"),
        ("--transitions 00", "START:TARGET"),
        ("--transitions 00:111", "3 bits"),
        ("--transitions 00:00", "changes no bit"),
        ("--transitions 0*:11", "0s and 1s"),
        ("--transitions 00:* --sample 2", "not both"),
        ("--time-limit 0", "positive"),
        ("--errors mas", "mass"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(refused, flags, cause):
    refused(f"{LINE} {flags}", cause)
    assert not Path("w").exists()


def test_sizes_past_the_limits_are_refused_before_any_work():
    with pytest.raises(InputError, match="the limit is 1,000,000"):
        export(CHAIN, "w", 1e9)
    with pytest.raises(InputError, match="limit of 100,000"):
        export(Chain([0.05] * 40, [0.04] * 40), "w", 10, transitions="0" * 40 + ":*")
    assert not Path("w").exists()


def test_the_commands_say_what_voltages_a_waveform_needs(cli, planned):
    exported = cli(f"{LINE} --scale 0.5N/V --transitions 01:00")
    written = cli("write 111 010 --csv p.csv --rate 10 --scale 0.5N/V")
    for outcome, file in ((exported, "w/01_00.csv"), (written, "p.csv")):
        rows = csv.DictReader(Path(file).read_text().splitlines())
        volts = [float(row["output_V"]) for row in rows]
        assert f"must cover {min(volts):.3g} to {max(volts):.3g} V." in outcome.out
