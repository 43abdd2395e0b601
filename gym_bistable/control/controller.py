"""Who writes: an agent, the planner, or the sturdy planner, behind one interface."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.common.threads import cores
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import find_shipped, shipped_agent
from gym_bistable.control.policy import Policy
from gym_bistable.control.protocol import Protocol
from gym_bistable.control.score import Score
from gym_bistable.envs.task import Noise, check_tolerances
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import MAX_SEED, Transition, parse_state

METHODS = ("planner", "agent", "sturdy")

_AGENT_BATCH = 1024


@dataclass(frozen=True)
class Controller:
    """`agent` is None for the planners. `chosen` is false where the user left the method to us."""

    chain: Chain
    method: str
    agent: Agent | Policy | None
    chosen: bool
    seed: int
    effort: float
    noise: Noise | None

    @classmethod
    def pick(
        cls,
        chain: Chain | None = None,
        agent: Agent | Policy | None = None,
        method: str | None = None,
        seed: int = 0,
        effort: float = 1.0,
        noise: Noise | None = None,
    ) -> "Controller":
        """With neither `agent` nor `method`: a shipped agent that fits, or else the planner."""
        if method is not None and method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        if agent is not None and method not in (None, "agent"):
            raise InputError(f"give an agent or the method {method}, not both")
        chosen = agent is not None or method is not None
        chain = chain or (agent.chain if agent else Chain())
        check_tolerances(chain)
        if agent is not None:
            agent = agent.on(chain)
        elif method == "agent":
            agent = shipped_agent(chain)
        elif method is None:
            agent = find_shipped(chain)
        method = "agent" if agent else method or "planner"
        seed, effort = whole("seed", seed, 0, MAX_SEED), real("effort", effort)
        return cls(chain, method, agent, chosen, seed, effort, noise)

    def write(self, start: str, target: str) -> Protocol:
        parse_state(start, self.chain.n)
        parse_state(target, self.chain.n)
        if self.agent is not None:
            protocol = self.agent.write(start, target)
            if protocol.holds or self.chosen:
                return protocol
        return self._plan((start, target))

    def score(self, transitions: Sequence[Transition], progress: Progress = silent) -> Score:
        done: list[Protocol] = []
        held = 0

        def add(protocols: Sequence[Protocol]) -> None:
            nonlocal held
            done.extend(protocols)
            held += sum(protocol.holds for protocol in protocols)
            progress(len(done), len(transitions), f"{held} held")

        if self.agent is not None:
            for first in range(0, len(transitions), _AGENT_BATCH):
                add(self.agent.write_all(transitions[first : first + _AGENT_BATCH]))
            return Score(done)
        progress(0, len(transitions), "")
        pool = ThreadPoolExecutor(cores())  # the solver releases the GIL
        try:
            for protocol in pool.map(self._plan, transitions):
                add([protocol])
        finally:
            pool.shutdown(cancel_futures=True)
        return Score(done)

    def _plan(self, transition: Transition) -> Protocol:
        from gym_bistable.control import planner, sturdy

        if self.method == "sturdy":
            return sturdy.plan_sturdy(self.chain, *transition, self.noise, self.seed, self.effort)
        return planner.plan(self.chain, *transition, self.seed, self.effort)
