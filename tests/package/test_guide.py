"""The commands of docs/own-chain.md, as they stand there."""

import re
import shutil
import tomllib

import pytest
from paths import ROOT

GUIDE = (ROOT / "docs/own-chain.md").read_text(encoding="utf-8")


def blocks(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL))


def test_its_chain_file_is_the_example():
    example = (ROOT / "examples/shells.toml").read_text(encoding="utf-8")
    assert tomllib.loads(blocks("toml")) == tomllib.loads(example)


@pytest.mark.slow
@pytest.mark.long
def test_each_step_shows_what_it_says(cli):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    lines = blocks("sh").replace("\\\n", "").replace("gym-bistable ", "").splitlines()
    lines = [line.replace('"20 mm/V"', "20mm/V") for line in lines]
    outcomes = [cli(f"{line} --json") for line in lines]
    assert [x.status for x in outcomes] == [0] * 5
    spring, first, fit, exported, replayed = (x.json for x in outcomes)
    assert spring["switching_fields"] == pytest.approx([-3.43, 2.83], abs=0.01)
    assert (first["method"], first["survival"] > 0.8) == ("sturdy", True)
    assert (fit["explained"], fit["rms"]) == (True, pytest.approx(1.1e-4, abs=1e-5))
    assert min(waveform["survival"] for waveform in exported["waveforms"]) > 0.9
    assert (replayed["state"], replayed["measured_state"]) == ("010", "010")
