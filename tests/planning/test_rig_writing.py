"""Writing real rigs: by the planner, in the environments, and from the command."""

import re
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from rig_tools import EXAMPLES, Reference, example

from gym_bistable import Chain, InputError, plot, replay, write
from gym_bistable.control.protocol import judge
from gym_bistable.envs.batch import Batch
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.dynamics.motion import at_rest
from gym_bistable.plots.scene import Scene

SHELLS = f"--chain {EXAMPLES}/shells.toml --method planner --effort 0.1"


def planned(start, target, chain):
    return write(start, target, chain, method="planner", effort=0.1)


@pytest.mark.parametrize(
    ("name", "start", "target"),
    [("shells", "111", "010"), ("shells", "100", "011"), ("mass_in_mass", "000", "010")],
)
def test_a_plan_keeps_every_limit_on_another_integrator(name, start, target):
    chain = example(name)
    protocol = planned(start, target, chain)
    assert (protocol.holds, protocol.within_limits, protocol.forces) == (True, True, ())
    assert sum(protocol.accelerations) == pytest.approx(0, abs=1e-9)
    assert max(map(abs, protocol.accelerations)) <= chain.max_acceleration

    reference = Reference(chain)
    x, v, _, _ = reference.run(start, [*protocol.accelerations, *[0.0] * 20], 1e-6)
    u, end = reference.across(x).T - chain.delta0, 21 * protocol.steps - 1
    assert abs(u[end] - chain.rest(target)).max() < chain.position_tolerance
    assert abs(v[:, end]).max() < chain.velocity_tolerance
    assert abs(v[-1]).max() <= chain.max_speed
    if name == "shells":
        assert max(abs(f(z)).max() for f, z in zip(reference.tensions, u.T, strict=True)) <= 5
    else:
        gaps = np.diff(x[[0, 1, 2, 6]], axis=0)
        assert (abs(u).max() <= 0.0115, abs(gaps).max() <= 0.01, abs(x[-1]).max() <= 0.02) == (
            1,
            1,
            1,
        )


def test_no_crossing_is_obeyed_and_crossing_is_told(cli):
    free = cli("write 111 010")
    assert (free.status, "pass through each other" in free.err, "no_crossing" in free.err) == (
        0,
        1,
        1,
    )
    chain = Chain(no_crossing=True)
    protocol = planned("011", "000", chain)
    assert protocol.holds
    assert np.diff(chain.positions(protocol.fine_states[:, :3]), prepend=0).min() > 0

    broken = judge(chain, "111", "010", write("111", "010").forces, "agent")
    assert (broken.arrived, broken.success, broken.holds) == (True, False, False)
    assert (broken.to_dict()["within_limits"], broken.breach.limit) == (False, "no_crossing")
    assert "cell 3 breaks no_crossing at t = " in str(broken)


def test_no_picture_hides_a_crossing_or_a_limit():
    crossing = write("111", "010")
    assert "masses have crossed" in [x.get_text() for x in plot(crossing).legends[0].get_texts()]
    broken = judge(Chain(no_crossing=True), "111", "010", crossing.forces, "agent")
    assert "breaks no_crossing" in plot(broken).axes[0].get_title()
    scene = Scene(Chain())
    scene.draw(crossing.states, "010", 0.0, 0.0)
    assert "crossed" in scene.alarm.get_text()
    scene, state = Scene(shells := example("shells")), at_rest(shells, "111")
    scene.draw(state[None], "111", 0.0, 0.0)
    assert scene.alarm.get_text() == ""
    state[1] += 0.004
    scene.draw(state[None], "111", 0.0, 0.0)
    assert scene.alarm.get_text() == "cell 2: past max_load"


def test_the_command_gives_a_waveform_that_replays(cli):
    outcome = cli(f"write 111 101 {SHELLS} --csv p.csv --rate 8000 --plot p.png --json")
    assert outcome.status == 0
    assert {"dt": 0.005, "within_limits": True}.items() <= outcome.json.items()
    assert ("forces" in outcome.json, len(outcome.json["accelerations"])) == (
        0,
        outcome.json["steps"],
    )
    assert Path("p.csv").read_text().startswith("time_s,position_m\n")
    played = replay("p.csv", "111", example("shells"))
    assert (played.state, played.holds, played.within_limits) == ("101", True, True)
    told = cli(f"write 000 001 {SHELLS}")
    assert "Chosen for this rig: position_tolerance = 0.001 m" in told.out


def test_a_miss_names_the_setting_that_frees_it(cli):
    text = (
        (EXAMPLES / "shells.toml")
        .read_text("utf-8")
        .replace('"shells/', f'"{EXAMPLES.as_posix()}/shells/')
    )
    Path("brief.toml").write_text(text.replace("dt = ", "max_steps = 12\ndt = "), "utf-8")
    outcome = cli("write 000 001 --chain brief.toml --effort 0.1 --csv p.csv")
    assert (outcome.status, Path("p.csv").exists()) == (1, False)
    assert 12 < int(re.search(r"With --max-steps (\d+),", outcome.err)[1]) <= 60
    Path("weak.toml").write_text(text.replace("= 50 ", "= 0.001\nmax_steps = 12 "), "utf-8")
    outcome = cli("write 000 001 --chain weak.toml --effort 0.1")
    assert (outcome.status, "The drive is weak: max_acceleration" in outcome.err) == (1, True)


def test_a_state_beyond_the_travel_is_refused():
    with pytest.raises(InputError, match="excludes the state 111"):
        planned("000", "111", example("shells").replace(travel=[-0.01, 0.1]))


def test_the_environment_reports_limits_and_governs_the_stage():
    env = gymnasium.make("BistableShells-v0")
    chain = env.unwrapped.chain
    env.reset(options={"start": "111", "target": "101"})
    for a in planned("111", "101", chain).accelerations:
        *_, terminated, _, info = env.step([a / chain.max_acceleration])
    assert (terminated, info["is_success"], info["within_limits"]) == (True, True, True)

    env.reset(options={"start": "111", "target": "101"})
    infos = [env.step([1.0])[-1] for _ in range(12)]
    assert env.unwrapped.velocities[-1] == pytest.approx(chain.max_speed)
    assert [x["within_limits"] for x in infos] == list(
        np.maximum.accumulate([x["limit_use"] for x in infos]) <= 1
    )
    assert (infos[0]["within_limits"], infos[-1]["within_limits"]) == (True, False)


def test_a_stage_that_wrecks_cubics_ends_the_episode():
    chain = Chain.standard(1, drive="stage", max_acceleration=1).replace(
        delta0=[0.05] * 2, delta1=[0.05] * 2
    )
    batch = Batch(Settings(chain), 1)
    batch.begin([("00", "11")])
    batch.actions[:] = 1
    steps = next(t for t in range(chain.max_steps) if batch.step()[2][1, 0])
    assert (steps < chain.max_steps - 1, batch.within_limits[0]) == (True, False)
    assert np.isfinite(batch.episodes.states).all()
