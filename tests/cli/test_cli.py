from pathlib import Path

import click
import pytest
from PIL import Image

from gym_bistable import Chain, save_agent, shipped_agent
from gym_bistable.cli.main import cli as commands

WRITE_KEYS = {"start", "target", "success", "holds", "steps", "forces"}


def test_write_then_replay(cli):
    written = cli("write 111 010 --csv out/p.csv --plot p.png --gif p.gif --json")
    assert written.status == 0
    assert written.json.keys() >= WRITE_KEYS
    steps = written.json["steps"]
    rows = [line.split(",") for line in Path("out/p.csv").read_text().splitlines()]
    assert rows[0][:2] == ["time_s", "force_N"]
    assert [float(row[1]) for row in rows[1:]] == written.json["forces"]
    with Image.open("p.png") as plot, Image.open("p.gif") as gif:
        assert (plot.format, gif.n_frames) == ("PNG", steps + 1)

    replayed = cli("replay out/p.csv --start 111 --plot r.pdf --json")
    assert replayed.json == {
        "state": "010",
        "holds": True,
        "steps": steps,
        "within_limits": True,
        "breach": None,
        "columns": {
            "time": {"column": 1, "heading": "time_s", "unit": "s"},
            "force": {"column": 2, "heading": "force_N", "unit": "N"},
        },
        "deformations": pytest.approx([-0.05, 0.02, -0.03], abs=0.005),
        "velocities": pytest.approx([0, 0, 0], abs=0.01),
    }
    assert Path("r.pdf").read_bytes().startswith(b"%PDF")
    assert "111 → 010" in cli("replay out/p.csv --start 111").out


def test_a_state_that_is_already_there(cli):
    for method in ("agent", "planner", "sturdy"):
        assert cli(f"write 010 010 --method {method} --json").json["steps"] == 1


def test_falling_short_is_status_1_with_advice(cli):
    Path("short.toml").write_text("max_steps = 10")
    outcome = cli("write 111 010 --chain short.toml --effort 0.1 --csv p.csv --json")
    assert (outcome.status, outcome.json["success"], Path("p.csv").exists()) == (1, False, False)
    assert "max_steps (now 10)" in outcome.err
    assert cli("evaluate --chain short.toml").status == 1
    Path("kick.csv").write_text("time_s,force_N\n0,-1\n")
    assert cli("replay kick.csv --start 111 --eta 0").status == 1


def test_the_eight_spring_agent_asks_for_the_steps_that_it_needs(cli):
    command = "evaluate --springs 8 --method agent --sample 40 --json"
    assert "Try --max-steps 400" in cli(command).err
    assert cli(f"{command} --max-steps 400").json["held"] >= 39


def test_evaluate(cli):
    result = cli("evaluate --json").json
    assert (result["solved"], result["held"], result["total"]) == (56, 56, 56)
    assert result["mean_steps"] == sum(x["steps"] for x in result["transitions"]) / 56
    assert result["transitions"][0].keys() >= WRITE_KEYS

    sample = cli(
        "evaluate --method planner --sample 3 --seed 4 --trials 20 --spread 0.1 --json"
    ).json
    bench = sample["bench"]
    assert (sample["total"], bench["trials"]) == (3, 60)
    assert (bench["loop"], bench["noise"]["spread"]) == ("open", 0.1)
    assert bench["interval"][0] <= bench["share"] <= bench["interval"][1]
    assert "closed-loop" in cli("write 111 010 --trials 10").out


def test_no_option_of_any_command_drops_a_value(cli, refused):
    for name, command in commands.commands.items():
        for option in command.params:
            if isinstance(option, click.Option) and not (option.is_flag or option.multiple):
                flag = option.opts[0]
                refused(f"{name} {flag} 1 {flag}=2", flag, "more than once")
    refused("write 111 010 --eta 1 --eta 2", "--eta", "more than once")
    refused("figure model --full --quick", "--full or --quick")
    assert cli("graph --eta 3 --eta 3 --json --json").status == 0
    assert "START TARGET" in cli("write -h").out


def test_an_agent_brings_its_chain(cli):
    save_agent(shipped_agent(Chain()).on(Chain(eta=2.2)), "mine.npz")
    assert "η = 2.2" in cli("evaluate --agent mine.npz").out
    assert "η = 2.2" in cli("evaluate --agent mine.npz --springs 3").out
    assert "η = 1.9" in cli("evaluate --agent mine.npz --eta 1.9").out


def test_graph(cli):
    result = cli("graph --plot g.svg --json").json
    assert result["garden_of_eden"] == ["010", "110"]
    assert ["000", "001"] in result["edges"]
    assert result["switching_fields"][1] == pytest.approx([-0.448e-3, 1.499e-3], abs=1e-6)
    assert "Garden of Eden" in Path("g.svg").read_text()
    assert "(2 of 8): 010, 110" in cli("graph").out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("write 112 010", "'112'"),
        ("write 11 010", "3 bits"),
        ("write 111", "TARGET"),
        ("write 111 010 --eta -1", "eta must be"),
        ("write 111 010 --eta nan", "eta must be finite"),
        ("write 111 010 --eta fast", "--eta"),
        ("write 111 010 --springs 9", "from 1 to 8"),
        ("write 111 010 --agent nothing.npz", "nothing.npz"),
        ("write 111 010 --agent text", "damaged"),
        ("write 111 010 --agent full", "holds no agent"),
        ("write 1111 0100 --agent a.npz --springs 4", "for 3 springs"),
        ("write 111 010 --agent a.npz --method planner", "not both"),
        ("write 111 010 --method agent --eta 7.5", "no shipped agent"),
        ("write 111 010 --chain nothing.toml", "nothing.toml"),
        ("write 111 010 --chain two.toml --springs 3", "has 2 springs"),
        ("write 111 010 --plot p.xyz", ".png"),
        ("write 111 010 --csv text/p.csv", "not a folder"),
        ("write 111 010 --trials 0", "--trials"),
        ("write 111 010 --spread 0.1", "--trials"),
        ("write 111 010 --seed -1", "seed"),
        ("evaluate --sample 0", "sample"),
        ("evaluate --chain long.toml", "--sample"),
        ("graph --chain long.toml", "limit"),
        ("graph --springs 8 --plot g.png", "room for 6"),
        ("replay nothing.csv --start 000", "nothing.csv"),
        ("train --out full", "already in use"),
        ("train --out text", "is a file"),
        ("train --out text/run", "cannot write"),
        ("train --eta inf", "eta must be finite"),
        ("train --timesteps 0", "timesteps"),
        ("train --from a.npz --springs 4", "for 3 springs"),
        ("train --resume", "no run to resume"),
        ("train --env CartPole-v1", "unknown environment"),
        ("train --hyperparams text", "must hold settings"),
        ("transfer", "--etas"),
        ("transfer --etas 3,x", "numbers between commas"),
        ("transfer --etas 3,-1", "eta must be"),
        ("transfer --etas 1e9", "substeps"),
        ("transfer --etas 3 --out full", "already in use"),
        ("tune --trials 0", "trials"),
        ("tune --out full", "already in use"),
        ("tune --storage nonsense", "give a URL"),
        ("tune --storage nosuchdb://x", "cannot use the storage"),
        ("frobnicate", "frobnicate"),
    ],
)
def test_bad_input_is_status_2_and_leaves_nothing(refused, line, cause):
    Path("full").mkdir()
    for name in ("text", "full/notes"):
        Path(name).write_text("mine")
    Path("two.toml").write_text("delta0 = [0.05, 0.05]\ndelta1 = [0.05, 0.04]")
    Path("long.toml").write_text(f"delta0 = {[0.05] * 40}\ndelta1 = {[0.05] * 40}")
    save_agent(shipped_agent(Chain()), "a.npz")
    before = set(Path().rglob("*"))
    refused(line, cause)
    assert set(Path().rglob("*")) == before
