"""The command `benchmark`."""

from pathlib import Path

import click

from gym_bistable.cli.display import report, show_progress_of, table
from gym_bistable.cli.options import json_option, output_file
from gym_bistable.cli.policies import PolicyChoice, policy_options
from gym_bistable.common.errors import InputError
from gym_bistable.files.guard import SCORES


@click.command()
@click.argument("task", required=False)
@policy_options
@click.option(
    "--method",
    type=click.Choice(["planner", "agent"], case_sensitive=False),
    help="In place of --agent, score the planner, or the agent that comes with this package.",
)
@click.option("--effort", default=1.0, help="Let the planner search this many times as long.")
@output_file(
    "--csv", "Save a row for each transition: whether it held, and its steps.", kind=SCORES
)
@json_option
def benchmark(
    task: str | None,
    policy: PolicyChoice,
    method: str | None,
    effort: float,
    csv: Path | None,
    as_json: bool,
) -> None:
    """Score a policy on one TASK of a fixed set.

    Without a TASK, it lists the tasks.

    It prints the share of transitions that are held, which means that the target state is written
    and then persists. It also prints the policy's steps as a multiple of the planner's, and SPL
    (success weighted by path length), which joins both into one score from 0 to 1.

    To summarise several training runs of one method, give --agent once for each.
    """
    from gym_bistable.suite import entry
    from gym_bistable.suite.tasks import TASKS

    if task is None:
        if policy.agents or policy.env or method or csv:
            raise InputError(f"name a task: {', '.join(TASKS)}")
        return _list_tasks(as_json)
    with show_progress_of("Scoring") as progress:
        agents, env = policy.sources()
        agent = agents or None
        if len(agents) == 1:
            agent = agents[0]
        result = entry.benchmark(
            task,
            agent,
            env=env,
            allow_pickle=policy.allow_pickle,
            method=method,
            effort=effort,
            progress=progress,
        )
    if isinstance(result, entry.Runs):
        # Name the runs as the user typed them, since a policy in a script has no path of its own.
        result = entry.Runs(result.runs, policy.agents)
    lines = [f"{result}."]
    if csv:
        result.save(csv)
        lines.append(f"Saved {csv}")
    report(as_json, result.to_dict(), lines)


def _list_tasks(as_json: bool) -> None:
    """Print each task's environment, and the planner's stored result on it."""
    from gym_bistable.suite.tasks import TASKS

    records = []
    rows = []
    for task in TASKS.values():
        planned = task.planned
        held_steps = [steps for steps in planned if steps]
        mean_steps = sum(held_steps) / len(held_steps)
        records.append(
            {
                "task": task.name,
                "env": task.env_id,
                "env_kwargs": dict(task.keywords),
                "total": len(planned),
                "held": len(held_steps),
                "mean_steps": mean_steps,
            }
        )
        keywords = " ".join(f"{key}:{value}" for key, value in task.keywords.items())
        held = f"{len(held_steps)}/{len(planned)}"
        rows.append([task.name, task.env_id, keywords, held, f"{mean_steps:.1f}"])
    header = ["task", "environment", "arguments", "planner holds", "mean steps"]
    report(as_json, {"tasks": records}, [table(header, rows)])
