import csv

import numpy as np
import pytest

from gym_bistable import (
    Chain,
    InputError,
    benchmark,
    evaluate,
    load_agent,
    save_agent,
    shipped_agent,
    write,
)
from gym_bistable.control.agent_file import SHIPPED
from gym_bistable.suite.tasks import STORED, TASKS


def rows(path):
    with open(path) as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
def test_the_planners_figures_are_for_the_tasks_transitions(task):
    repeats = 10 if task.noiseless_name else 1
    stored = rows(STORED / f"{task.noiseless_name or task.name}.csv") * repeats
    assert [(row["start"], row["target"]) for row in stored] == task.transitions
    assert max(task.planner_steps.values()) <= task.chain.max_steps


@pytest.mark.parametrize("name", ["three", "undamped"])
def test_the_planner_still_finds_what_is_stored(name):
    stored = list(TASKS[name].planner_steps.items())[::14]
    fresh = [write(*ends, TASKS[name].chain, method="planner").steps for ends, _ in stored]
    assert sum(fresh) == pytest.approx(sum(steps for _, steps in stored), rel=0.1)


def test_the_ratio_is_over_the_transitions_that_are_held():
    agent = shipped_agent(Chain())
    entry = benchmark("three", lambda seen: agent.act(seen) * (seen[:, 6:] > 0).all(axis=1))
    held = [p for p in entry.score.transitions if p.holds]
    planned = [steps for (_, to), steps in TASKS["three"].planner_steps.items() if to == "111"]
    assert entry.share_held == 7 / 56
    assert entry.step_ratio == pytest.approx(np.mean([p.steps for p in held]) / np.mean(planned))
    shares = [min(1, best / p.steps) for best, p in zip(planned, held, strict=True)]
    assert entry.spl == pytest.approx(sum(shares) / 56)


def test_several_runs_give_an_interquartile_mean():
    agent = shipped_agent(Chain())
    result = benchmark("three", [agent, lambda seen: 0 * seen[:, 0], agent, agent])
    good = benchmark("three", agent).spl
    assert [run.spl for run in result.runs] == [good, 0, good, good]
    assert result.spl == good
    assert result.interval == (0, good)  # three or four of four draws fail in 5% of resamples


def test_the_command_scores_every_agent_that_it_is_given(cli, refused):
    for eta in (2, 10):
        save_agent(shipped_agent(Chain(eta=eta)), f"{eta}.npz")
    alone = [cli(f"benchmark three --agent {x} --json").json for x in ("2.npz", "10.npz")]
    both = cli("benchmark three --agent 2.npz --agent 10.npz --csv both.csv --json").json
    assert both["runs"] == [{"agent": "2.npz", **alone[0]}, {"agent": "10.npz", **alone[1]}]
    assert both["spl"] == pytest.approx((alone[0]["spl"] + alone[1]["spl"]) / 2)
    assert [row["agent"] for row in rows("both.csv")] == ["2.npz"] * 56 + ["10.npz"] * 56
    refused("evaluate --agent 2.npz --agent 10.npz", "--agent", "more than once")


@pytest.mark.slow
def test_noise_is_the_same_for_every_policy_and_costs_something():
    agent = shipped_agent(Chain())
    own, function = (benchmark("noisy", x) for x in (agent, lambda seen: agent.act(seen)))
    assert own.to_dict() == function.to_dict()
    assert own.score.total == 560
    assert 0.3 < own.spl < benchmark("three", agent).spl
    with pytest.raises(InputError, match="evaluate --trials"):
        benchmark("noisy", method="planner")


@pytest.mark.slow
def test_the_varied_agent_writes_unseen_chains_as_an_agent_and_as_a_function():
    agent = load_agent(SHIPPED / "varied.npz")
    entry = benchmark("unseen", agent)
    assert entry.score.total == 800
    assert entry.share_held >= 0.99
    chain, transitions = TASKS["unseen"].cases[7]
    plain = evaluate(chain, agent=agent.act, env="BistableChainVaried-v0").transitions
    steps = {(x.start, x.target): x.steps for x in plain}
    assert [steps[x] for x in transitions] == pytest.approx(
        [x.steps for x in entry.score.transitions[56:64]], abs=1
    )


def test_the_task_sets_the_chain():
    entry = benchmark("undamped", lambda seen: 0 * seen[:, 0], env="BistableChainPaper-v0")
    assert entry.score.transitions[0].chain == Chain(eta=0)
    assert (entry.share_held, entry.step_ratio) == (0, None)


def test_the_command(cli, refused):
    result = cli("benchmark three --method agent --csv mine.csv --json").json
    assert result["share_held"] == 1
    assert 1 < result["step_ratio"] < 1.3
    assert rows("mine.csv")[0].keys() == rows(STORED / "three.csv")[0].keys()
    assert [x["task"] for x in cli("benchmark --json").json["tasks"]] == list(TASKS)
    assert "springs:8 max_steps:400" in cli("benchmark").out
    refused("benchmark seven --method agent", "mass-in-mass")
    refused("benchmark three", "say what to score")
    refused("benchmark --method agent", "name a task")


def test_an_agent_of_another_damping_is_told_which_one_scores_it():
    with pytest.warns(UserWarning, match="learned at eta = 4, .* scores it at eta = 2"):
        entry = benchmark("three", shipped_agent(Chain(eta=4.0)))
    assert entry.score.transitions[0].chain.eta == 2
