"""`benchmark` scores a policy on a task of the suite, and compares it with the planner."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_bistable.api.controller import Controller
from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import Progress, silent
from gym_bistable.control.agent import Agent, specialised
from gym_bistable.control.protocol import Protocol
from gym_bistable.control.score import Score
from gym_bistable.envs.registration import id_for
from gym_bistable.files.guard import SCORES, check_output
from gym_bistable.files.text import PathLike, write_csv
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.policies.loading import Source, as_policy, last_model
from gym_bistable.policies.policy import EnvMaker, Policy
from gym_bistable.suite.tasks import Task, find_task

_COLUMNS = ("start", "target", "holds", "steps")
_RESAMPLES = 10_000


@dataclass(frozen=True, repr=False)
class Entry:
    """One policy's result on one task of the benchmark.

    A transition is *held* if the policy writes its target, and the chain then stays in that state.

    Attributes:
        task: The task that was scored.
        score: The protocol of each transition, with their totals.
    """

    task: Task
    score: Score

    @property
    def share_held(self) -> float:
        """The share of the task's transitions that are held, from 0 to 1."""
        return self.score.held / self.score.total

    @property
    def step_ratio(self) -> float | None:
        """The policy's total steps divided by the planner's, over the transitions that both hold.

        It is None if there is no such transition.
        """
        both_held = [(steps, planned) for steps, planned in self._steps_where_held() if planned]
        if not both_held:
            return None
        policy_total = sum(steps for steps, _ in both_held)
        planner_total = sum(planned for _, planned in both_held)
        return policy_total / planner_total

    @property
    def spl(self) -> float:
        """Success weighted by path length (Anderson et al. 2018), from 0 to 1.

        It is the mean over all transitions of `planner_steps / max(steps, planner_steps)`. A
        transition that is not held counts 0, so giving up cannot raise it. One that only the
        policy holds counts 1.
        """
        credits = [
            min(1, planned / steps) if planned else 1.0
            for steps, planned in self._steps_where_held()
        ]
        return sum(credits) / self.score.total

    def _steps_where_held(self) -> list[tuple[int, int | None]]:
        """Return the policy's steps and the planner's, for each transition the policy holds."""
        pairs = zip(self.score.transitions, self.task.planned, strict=True)
        return [(protocol.steps, planned) for protocol, planned in pairs if protocol.holds]

    def to_dict(self) -> dict[str, Any]:
        """Summarise the result for JSON.

        Returns:
            The name of the "task", its "share_held", "step_ratio" and "spl", and the totals of
            `score.summary()`.
        """
        return {
            "task": self.task.name,
            "share_held": self.share_held,
            "step_ratio": self.step_ratio,
            "spl": self.spl,
            **self.score.summary(),
        }

    def _rows(self) -> list[list[object]]:
        return [
            [getattr(protocol, column) for column in _COLUMNS]
            for protocol in self.score.transitions
        ]

    def save(self, path: PathLike) -> None:
        """Save a row for each transition, with the columns start, target, holds and steps.

        Args:
            path: The CSV file to write.

        Raises:
            InputError: If `path` is another kind of file.
        """
        check_output(path, SCORES)
        write_csv(path, _COLUMNS, self._rows())

    def __str__(self) -> str:
        text = (
            f"{self.task.name}: {self.share_held:.1%} held ({self.score.held}/{self.score.total})"
        )
        step_ratio = self.step_ratio
        if step_ratio is not None:
            text += f", in {step_ratio:.2f} times the planner's steps"
        return f"{text}; SPL {self.spl:.3f}"

    __repr__ = __str__


@dataclass(frozen=True, repr=False)
class Runs:
    """The results of several runs of one method, summarised as Agarwal et al. (2021) advise.

    Attributes:
        runs: Each run's result.
        agents: Each run's name: the path of its agent, or else its number from 1.
    """

    runs: Sequence[Entry]
    agents: Sequence[str]

    @property
    def spl(self) -> float:
        """The interquartile mean of the runs' success weighted by path length, from 0 to 1."""
        return float(interquartile_mean([run.spl for run in self.runs]))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% bootstrap confidence interval of `spl`. With few runs it is too narrow."""
        return interval([run.spl for run in self.runs])

    def _named_runs(self) -> list[tuple[str, Entry]]:
        return list(zip(self.agents, self.runs, strict=True))

    def to_dict(self) -> dict[str, Any]:
        """Summarise the results for JSON.

        Returns:
            The name of the "task", the "spl" and its "interval", and as "runs" each run's own
            `to_dict()` with the name of its "agent".
        """
        runs = [{"agent": agent, **run.to_dict()} for agent, run in self._named_runs()]
        return {"task": runs[0]["task"], "spl": self.spl, "interval": self.interval, "runs": runs}

    def save(self, path: PathLike) -> None:
        """Save every run's transitions, with the columns start, target, holds, steps and agent.

        Args:
            path: The CSV file to write.

        Raises:
            InputError: If `path` is another kind of file.
        """
        check_output(path, SCORES)
        rows = []
        for agent, run in self._named_runs():
            rows += [[*row, agent] for row in run._rows()]
        write_csv(path, (*_COLUMNS, "agent"), rows)

    def __str__(self) -> str:
        lines = [f"{agent} on {run}" for agent, run in self._named_runs()]
        low, high = self.interval
        lines.append(
            f"Over {len(self.runs)} runs, the interquartile mean SPL is {self.spl:.3f} "
            f"(95%: {low:.3f} to {high:.3f})"
        )
        return "\n".join(lines)

    __repr__ = __str__


def interquartile_mean(values: ArrayLike) -> Floats:
    """Return the mean of the middle half of `values`, along their last axis."""
    from scipy.stats import trim_mean

    return trim_mean(values, 0.25, axis=-1)


def interval(values: ArrayLike) -> tuple[float, float]:
    """Return the 95% percentile bootstrap interval of the interquartile mean of `values`."""
    rng = np.random.default_rng(0)
    resampled = rng.choice(np.asarray(values), size=(_RESAMPLES, np.size(values)))
    low, high = np.percentile(interquartile_mean(resampled), [2.5, 97.5])
    return float(low), float(high)


def _score_task(
    task: Task, policy: Agent | Policy | None, method: str | None, effort: float, progress: Progress
) -> Score:
    """Write every transition of every chain of `task`."""
    cases = task.cases
    # With several chains, progress is counted in chains and not in transitions.
    transition_progress = progress if len(cases) == 1 else silent
    if isinstance(policy, Agent) and len(cases) == 1:
        _warn_of_other_damping(policy, task)
    protocols: list[Protocol] = []
    for n_done, (chain, transitions) in enumerate(cases, start=1):
        controller = Controller.pick(chain, policy, method, effort=effort)
        if task.noise:
            controller = _add_task_noise(controller, task)
        protocols += controller.score(transitions, transition_progress).transitions
        progress(n_done, len(cases), "")
    return Score(protocols)


def _warn_of_other_damping(agent: Agent, task: Task) -> None:
    """Warn that an agent which learned another damping is still scored at the task's."""
    if agent.chain.eta != task.chain.eta and not agent.vary:
        warnings.warn(
            f"The agent learned at eta = {agent.chain.eta:g}, but the task {task.name} scores it "
            f"at eta = {task.chain.eta:g}. To score it on its own chain, use evaluate.",
            stacklevel=4,
        )


def _add_task_noise(controller: Controller, task: Task) -> Controller:
    """Return a copy of `controller` whose policy runs under the noise of `task`."""
    policy = controller.agent
    if policy is None:
        raise InputError(
            f"the task {task.name} scores only agents: to test planned protocols under noise, "
            "use evaluate --trials"
        )
    if isinstance(policy, Agent):
        env_id = id_for(None, policy.observation)
        policy = Policy.of(specialised(policy), env_id)
    noisy_policy = replace(policy, noise=task.noise)
    return replace(controller, agent=noisy_policy)


def benchmark(
    task: str,
    agent: Source | list[Source] | None = None,
    *,
    env: str | EnvMaker | None = None,
    allow_pickle: bool = False,
    method: str | None = None,
    effort: float = 1.0,
    progress: Progress = silent,
) -> Entry | Runs:
    """Score a policy on a fixed task, and compare it with the planner's stored results.

    Args:
        task: "three", "undamped", "four", "six", "eight", "shells", "mass-in-mass", "table",
            "unseen" or "noisy". The task sets the chain and the transitions.
        agent: An `Agent` or its path, a function from a batch of observations to actions, or an
            object with SB3's `predict`. For a run of rl-zoo3, its last model is scored. Give a
            list of these to score several training runs of one method.
        env: An id, or a function that makes a wrapped environment. It only says what `agent`
            observes.
        allow_pickle: Whether `agent` may be the path of any SB3 `.zip` or run of rl-zoo3. Loading
            those runs their code.
        method: In place of `agent`, "planner" to plan afresh, or "agent" for the shipped agent.
        effort: Multiplies the length of the planner's search.
        progress: Called now and then with how much of the task is done.

    Returns:
        An `Entry`, with `share_held`, `step_ratio`, `spl` and the whole `score`. For a list of
        agents, a `Runs` with an entry for each, and their interquartile mean `spl`.

    Raises:
        InputError: If there is no such task, if neither `agent` nor `method` is given, if the
            agent cannot be loaded or does not fit the task, or if the planner is given "noisy".

    Example:
        >>> from gym_bistable import benchmark
        >>> entry = benchmark("three", method="agent")
        >>> entry.score.total
        56
        >>> entry.share_held
        1.0
    """
    chosen_task = find_task(task)
    agents = agent if isinstance(agent, list) else [agent]
    if not agents or (agent is None and method is None):
        raise InputError(
            "say what to score: --agent for your own policy, --method agent for the shipped one, "
            "or --method planner"
        )

    policies = [as_policy(last_model(source), env, allow_pickle) for source in agents]
    entries = []
    for policy in policies:
        score = _score_task(chosen_task, policy, method, effort, progress)
        entries.append(Entry(chosen_task, score))
    if not isinstance(agent, list):
        return entries[0]

    names = []
    for number, source in enumerate(agents, start=1):
        is_path = isinstance(source, str | os.PathLike)
        names.append(str(source) if is_path else str(number))
    return Runs(entries, names)
