"""TD3 runs for the figures, whose folders are deleted once their results are read."""

from collections.abc import Sequence
from tempfile import TemporaryDirectory

from gym_bistable.api import training
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import find_shipped
from gym_bistable.physics.chain import Chain
from gym_bistable.training.curriculum import damping_unit
from gym_bistable.training.runs.history import Stage
from gym_bistable.training.td3_recipe import PLAIN_FILE

BASE_ETA = 2  # kg/s: the damping of the paper's chain, from which agents are transferred


def train_agent(
    chain: Chain, seed: int, timesteps: int | None, start: Agent | None = None
) -> Stage:
    """Train on `chain`, from nothing or from the agent `start`."""
    with TemporaryDirectory() as scratch:
        # The plain recipe has no ramp of damping, so a run from nothing gets no transfer at all.
        return training.train(
            chain, scratch, hyperparams=PLAIN_FILE, seed=seed, timesteps=timesteps, start=start
        )


def transfer_agent(
    agent: Agent, etas: Sequence[float], seed: int, min_steps: int, budget: int
) -> list[Stage]:
    """Transfer `agent` step by step to the higher `etas`, and separately to the lower ones.

    The stages are returned in order of rising damping.
    """
    higher = sorted(eta for eta in etas if eta > agent.chain.eta)
    lower = sorted((eta for eta in etas if eta < agent.chain.eta), reverse=True)
    stages = []
    for ladder in (higher, lower):
        if not ladder:
            continue
        with TemporaryDirectory() as scratch:
            stages += training.transfer(
                ladder, agent, scratch, seed=seed, min_steps=min_steps, budget=budget
            )
    return sorted(stages, key=lambda stage: stage.eta)


def starting_agent(chain: Chain) -> Agent:
    """Return an agent to transfer from: the shipped one if TD3 trained it, or else a new one."""
    shipped = find_shipped(chain)
    if shipped and shipped.about["method"] == "td3":
        return shipped
    return train_agent(chain, seed=0, timesteps=None).agent


def equivalent_eta(chain: Chain, eta: float) -> float:
    """Return the damping (kg/s, to three digits) that is to `chain` as `eta` is to the paper's."""
    return float(f"{eta * damping_unit(chain):.3g}")
