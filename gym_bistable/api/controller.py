"""Who writes: an agent, the planner, or the sturdy planner, behind one interface."""

import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.common.threads import stoppable_pool
from gym_bistable.control.agent import Agent
from gym_bistable.control.agent_file import find_shipped, shipped_agent
from gym_bistable.control.bench import USABLE
from gym_bistable.control.protocol import Protocol, judge
from gym_bistable.control.score import Score
from gym_bistable.envs.task import check_tolerances
from gym_bistable.physics.chain import BUILT_IN_SPRINGS, Chain, check_chain
from gym_bistable.physics.dynamics.limits import check_reachable
from gym_bistable.physics.states import MAX_SEED, Transition, parse_state
from gym_bistable.planning.monitor import Monitor, OutOfTime
from gym_bistable.planning.settings import MORE_STEPS
from gym_bistable.policies.policy import Policy
from gym_bistable.simulation.noise import Noise, checked_noise

METHODS = ("planner", "agent", "sturdy")

_AGENT_BATCH = 1024


@dataclass(frozen=True)
class Controller:
    """An agent or a planner, with the chain that it writes and the settings of its search.

    Attributes:
        chain: The chain that is written. For the sturdy planner it may allow more steps.
        agent: None for the planners.
        chosen: False where the user left the method to us.
        time_limit: The seconds that a planner may search for one transition.
        given_chain: The chain with its own `max_steps`.
    """

    chain: Chain
    method: str
    agent: Agent | Policy | None
    chosen: bool
    seed: int
    effort: float
    noise: Noise | None
    time_limit: float | None
    given_chain: Chain

    @classmethod
    def pick(
        cls,
        chain: Chain | None = None,
        agent: Agent | Policy | None = None,
        method: str | None = None,
        seed: int = 0,
        effort: float = 1.0,
        noise: Noise | None = None,
        time_limit: float | None = None,
        robust: bool = False,
    ) -> "Controller":
        """Check a request. With no `agent` or `method`, take a shipped agent or the planner.

        A stage plays its waveform open loop, so it gets a planner: the `robust` one if asked.
        """
        if method is not None and method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        if agent is not None and method not in (None, "agent"):
            raise InputError(f"give an agent or the method {method}, not both")
        check_chain(chain)
        chosen = agent is not None or method is not None
        chain = chain or (agent.chain if agent else Chain())
        check_tolerances(chain)
        if noise is not None:
            noise = checked_noise(noise, chain)
        if agent is not None:
            agent = agent.on(chain)
        elif method == "agent":
            agent = shipped_agent(chain)
            chain = agent.chain
        elif method is None and chain.drive == "force":
            agent = find_shipped(chain)
        planner = "sturdy" if robust and chain.structure.stage else "planner"
        method = "agent" if agent else method or planner
        given_chain = chain
        if method == "sturdy" and chain.structure.limits and "max_steps" in chain.chosen:
            chain = chain.replace(max_steps=MORE_STEPS * chain.max_steps)
        seed = whole("seed", seed, 0, MAX_SEED)
        effort = real("effort", effort)
        if time_limit is not None:
            time_limit = real("the time limit", time_limit)
            if agent and chosen:
                raise InputError("a time limit is for the planners: an agent does not search")
        return cls(chain, method, agent, chosen, seed, effort, noise, time_limit, given_chain)

    def write(self, start: str, target: str, progress: Progress = silent) -> Protocol:
        """Return one protocol. The planner steps in where an agent that we picked fails."""
        parse_state(start, self.chain.n)
        parse_state(target, self.chain.n)
        if self.agent is not None:
            protocol = self.agent.write(start, target)
            if protocol.holds or self.chosen:
                return protocol
        monitor = Monitor(self.time_limit, progress, threading.Event())
        protocol = self.plan((start, target), monitor)
        searched = self.method == "sturdy" and start != target and not monitor.expired
        if searched and protocol.holds and monitor.survival < USABLE:
            from gym_bistable.planning.diagnosis import advice_on_survival

            advice = advice_on_survival(self.chain)
            warnings.warn(
                f"no robust protocol was found, and this one is fragile: {advice}", stacklevel=3
            )
        return protocol

    def score(self, transitions: Sequence[Transition], progress: Progress = silent) -> Score:
        """Write each of the `transitions`."""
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
        check_reachable(self.chain, *sorted({state for ends in transitions for state in ends}))
        progress(0, len(transitions), "")
        stop = threading.Event()
        with stoppable_pool(stop) as pool:  # the solvers release the GIL
            monitors = (Monitor(self.time_limit, silent, stop) for _ in transitions)
            for protocol in pool.map(self.plan, transitions, monitors):
                add([protocol])
        return Score(done)

    def plan(self, ends: Transition, monitor: Monitor) -> Protocol:
        """Return a planner's protocol, or its best so far if the `monitor` calls time."""
        from gym_bistable.planning.planner import plan
        from gym_bistable.planning.robust import plan_robust

        try:
            with monitor.watching():
                if self.method != "sturdy":
                    return plan(self.chain, *ends, seed=self.seed, effort=self.effort)
                return plan_robust(
                    self.chain,
                    *ends,
                    noise=self.noise,
                    seed=self.seed,
                    effort=self.effort,
                    given_chain=self.given_chain,
                )
        except OutOfTime:
            if monitor.expired:
                outcome = self._outcome_at_time_limit(monitor)
                warnings.warn(f"the time limit ended the search: {outcome}", stacklevel=4)
            if monitor.best is None:
                return judge(self.chain, *ends, [0.0], "planner")
            return replace(monitor.best(), chain=self.chain)

    def _outcome_at_time_limit(self, monitor: Monitor) -> str:
        if monitor.best is None:
            return "it had found nothing"
        if self.method == "sturdy" and monitor.survival < USABLE:
            return "the result is the best so far, and not yet a sturdy one"
        return "the result is the best so far"


def default_chain(start: str) -> Chain:
    """Return as many of the built-in springs as the state has bits, if there are that many."""
    fits = isinstance(start, str) and 1 <= len(start) <= BUILT_IN_SPRINGS
    return Chain.standard(len(start)) if fits else Chain()
