"""TD3 runs for the figures, which keep their results and not their folders."""

from collections.abc import Sequence
from tempfile import TemporaryDirectory

from gym_bistable.api import training
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import find_shipped
from gym_bistable.physics.chain import Chain
from gym_bistable.training.curriculum import damping_unit
from gym_bistable.training.runs.history import Stage
from gym_bistable.training.td3_recipe import PLAIN_FILE


def trained(chain: Chain, seed: int, timesteps: int | None, start: Agent | None = None) -> Stage:
    with TemporaryDirectory() as scratch:
        # The plain recipe has no ramp of damping, so a run from nothing gets no transfer at all.
        return training.train(
            chain, scratch, hyperparams=PLAIN_FILE, seed=seed, timesteps=timesteps, start=start
        )


def carried(
    agent: Agent, etas: Sequence[float], seed: int, min_steps: int, budget: int
) -> list[Stage]:
    """One ladder up and one down from the agent's own damping, by rising damping."""
    up, down = (
        [eta for eta in sorted(etas) if sign * (eta - agent.chain.eta) > 0] for sign in (1, -1)
    )
    stages = []
    for rungs in filter(None, (up, down[::-1])):
        with TemporaryDirectory() as scratch:
            stages += training.transfer(
                rungs, agent, scratch, seed=seed, min_steps=min_steps, budget=budget
            )
    return sorted(stages, key=lambda stage: stage.eta)


def first_agent(chain: Chain) -> Agent:
    """An agent to carry from: the shipped one, if it is TD3's, or a new one."""
    shipped = find_shipped(chain)
    if shipped and shipped.about["method"] == "td3":
        return shipped
    return trained(chain, 0, None).agent


def dampings(chain: Chain, etas: Sequence[float]) -> list[float]:
    """The dampings that are to `chain` what `etas` are to the default chain."""
    return [float(f"{eta * damping_unit(chain):.3g}") for eta in etas]
