"""`write` and `evaluate`, for programs."""

from gym_bistable.common.progress import Progress, silent
from gym_bistable.control.agent import Agent
from gym_bistable.control.controller import Controller
from gym_bistable.control.loading import as_agent
from gym_bistable.control.protocol import Protocol
from gym_bistable.control.score import Score
from gym_bistable.envs.task import Noise
from gym_bistable.files.text import PathLike
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import transitions


def write(
    start: str,
    target: str,
    chain: Chain | None = None,
    *,
    agent: Agent | PathLike | None = None,
    method: str | None = None,
    seed: int = 0,
    effort: float = 1.0,
    noise: Noise | None = None,
) -> Protocol:
    """A force protocol from `start` at rest to `target`. Check its `holds`.

    `method` is "planner", "sturdy" (planned to survive `noise`) or "agent" (the shipped one).
    With neither it nor `agent`, a shipped agent that fits the chain writes, or else the planner.
    `chain` defaults to the agent's own. `seed` and `effort` steer the planners' search.
    """
    return Controller.pick(chain, as_agent(agent), method, seed, effort, noise).write(start, target)


def evaluate(
    chain: Chain | None = None,
    *,
    agent: Agent | PathLike | None = None,
    method: str | None = None,
    sample: int | None = None,
    seed: int = 0,
    effort: float = 1.0,
    noise: Noise | None = None,
    progress: Progress = silent,
) -> Score:
    """Score a controller, chosen as for `write`, on every transition or on `sample` of them."""
    controller = Controller.pick(chain, as_agent(agent), method, seed, effort, noise)
    return controller.score(transitions(controller.chain.n, sample, seed), progress)
