"""The commands of docs/own-chain.md, as they stand there."""

import re
import shutil
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
GUIDE = (ROOT / "docs/own-chain.md").read_text(encoding="utf-8")


def blocks(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL))


def test_its_chain_file_is_the_example():
    example = (ROOT / "examples/shells.toml").read_text(encoding="utf-8")
    assert tomllib.loads(blocks("toml")) == tomllib.loads(example)


@pytest.mark.slow
def test_each_step_shows_what_it_says(cli):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    lines = blocks("sh").replace("\\\n", "").replace("gym-bistable ", "").splitlines()
    outcomes = [cli(f"{line} --json") for line in lines]
    assert [x.status for x in outcomes] == [0] * 6
    spring, shortest, sturdy, fit, final, replayed = (x.json for x in outcomes)
    assert spring["switching_fields"] == pytest.approx([-3.43, 2.83], abs=0.01)
    assert shortest["bench"]["share"] < 0.3
    assert min(sturdy["bench"]["share"], final["bench"]["share"]) > 0.85
    assert fit["parameters"]["lag"]["value"] == pytest.approx(4.7e-3, abs=1e-4)
    assert (fit["explained"], fit["rms"] < 2e-4, final["bench"]["fitted"]) == (True, True, True)
    assert (replayed["state"], replayed["holds"], replayed["within_limits"]) == ("010", True, True)
