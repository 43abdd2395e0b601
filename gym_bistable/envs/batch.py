"""The arrays behind every environment, single or batched, and the calls that move them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from gym_bistable.common import threads
from gym_bistable.common.errors import InputError, whole
from gym_bistable.envs import stepping
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.task import observation_frame, observation_size
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.kernels import FULL, LANES, padded
from gym_bistable.physics.model import rows
from gym_bistable.physics.states import Transition, parse_state, state_of

MAX_BATCH_SPRINGS = 2**24  # environments times springs; about 2 GB

# Handing work to a thread costs about as much as this many substeps of one spring.
_WORK_PER_THREAD = 250_000

Observations = NDArray[np.float32]
Flags = NDArray[np.bool_]


class Batch:
    """`size` independent episodes. With `autoreset`, an ended one restarts in its next step."""

    def __init__(self, settings: Settings, size: int, autoreset: bool = False) -> None:
        chain, model = settings.chain, settings.chain.model
        self.size = whole("num_envs", size, 1, MAX_BATCH_SPRINGS // model.structure.size)
        self.rig, self.observation_size = model.rig, observation_size(chain)
        self.actions = np.zeros(self.size)
        # An odd number of vectors in a row keeps the rows from falling into one cache set.
        width = self.size if self.size < LANES else padded(self.size) | LANES
        states = np.zeros((2 * model.structure.size, width))
        noisy = settings.noise.position_noise or settings.noise.velocity_noise
        self.episodes = stepping.Episodes(
            rules=np.zeros(1, stepping.RULES),
            nominal=model.params.copy(),
            sensitivity=model.sensitivity,
            frame=observation_frame(chain, settings.observation),
            params=np.zeros((len(model.params), width)),
            states=states,
            measured=states.copy() if noisy else states,
            bits=np.zeros((chain.n, width)),
            drive=np.ones((2, width)),
            counters=np.zeros((3, width), np.int64),
            uses=np.zeros((model.structure.gauges, width)),
            peak_use=np.zeros((1, width)),
        )
        self._arrays = tuple(self.episodes)
        self._autoreset = autoreset
        self._adopt(settings)
        self.episodes.params[:] = self.episodes.nominal[:, None]
        self.max_threads = threads.cores()

    def _adopt(self, settings: Settings) -> None:
        self.settings = settings
        chain = settings.chain
        for name in stepping.RULES.names or ():
            owner = next((x for x in (chain, settings.noise, settings) if hasattr(x, name)), None)
            self.episodes.rules[name] = getattr(owner, name, self._autoreset)
        self.episodes.rules["max_speed"] = chain.scales.max_speed
        self.episodes.nominal[:] = chain.model.params
        self._useful_threads = self.size * chain.n * chain.rk4_substeps // _WORK_PER_THREAD

    def set_eta(self, eta: float) -> None:
        chain, e = self.settings.chain, self.episodes
        drag = rows(chain.structure)["eta"]
        old = e.nominal[drag, None].copy()
        self._adopt(dataclasses.replace(self.settings, chain=chain.pinned().replace(eta=eta)))
        errors = np.divide(e.params[drag], old, out=np.ones_like(e.params[drag]), where=old > 0)
        e.params[drag] = e.nominal[drag, None] * errors  # each mass keeps its error

    def spaces(self) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
        """One environment's observation and action spaces, which depend on the layout alone."""
        n = self.settings.chain.n
        high = np.full(self.observation_size, np.finfo(np.float32).max, np.float32)
        high[-n:] = 1
        low = -high
        if self.settings.observation == "paper":
            low[-n:] = 0
        return spaces.Box(low, high), spaces.Box(-1, 1, (1,), np.float32)

    def seed(self, seeds: int | Sequence[int], chosen: Flags | None = None) -> None:
        """Give each `chosen` environment its seed, or environment `j` the seed `seeds + j`."""
        if isinstance(seeds, Sequence):
            keys = np.array([seed % 2**64 for seed in seeds], np.uint64)
        else:
            keys = np.arange(self.size, dtype=np.uint64) + np.uint64(seeds % 2**64)
        # Scrambled, so that neighbouring seeds start far apart in the generator's cycle.
        keys = (keys ^ (keys >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
        streams = self.episodes.counters[stepping.STREAM, : self.size]
        np.copyto(streams, keys.view(np.int64), where=True if chosen is None else chosen)

    def reset(
        self, options: Mapping[str, Any] | None = None, chosen: Flags | None = None
    ) -> Observations:
        """Restart the `chosen` environments, by default all, and observe every one."""
        options = options or {}
        if unknown := set(options) - {"start", "target"}:
            raise InputError(f"reset takes the options 'start' and 'target', not {unknown.pop()!r}")
        start, target = self._bits(options.get("start")), self._bits(options.get("target"))
        observations = np.empty((self.size, self.observation_size), np.float32)
        chosen = np.ones(self.size, bool) if chosen is None else chosen
        stepping.restart(self.rig, self._arrays, chosen, start, target, observations)
        return observations

    def begin(self, transitions: Sequence[Transition]) -> Observations:
        """Start one transition in each environment."""
        starts, targets = map(list, zip(*transitions, strict=True))
        return self.reset({"start": starts, "target": targets})

    def _bits(self, states: Any) -> Floats:
        """Rows of bits from one state, a list with one for each environment, or None."""
        if states is None:
            return np.empty((1, 0))
        if not isinstance(states, list) or len(states) != self.size:
            states = [states]
        return np.array([parse_state(state, self.settings.chain.n) for state in states], float)

    def step(self) -> tuple[Observations, Floats, Flags]:
        """Apply `actions`. Returns observations, rewards, and arrival and truncation (2, B)."""
        observations = np.empty((self.size, self.observation_size), np.float32)
        rewards, endings = np.empty(self.size), np.empty((2, self.size), bool)
        self.step_into(observations, rewards, endings)
        return observations, rewards, endings

    def step_into(self, observations: Observations, rewards: Floats, endings: Flags) -> None:
        arguments = (self.rig, self._arrays, self.actions, observations, rewards, endings)
        if self._useful_threads < 2 or self.max_threads < 2:
            status = stepping.step(*arguments, 0, self.size)
        elif np.isnan(self.actions).any():  # before any thread has moved its share
            status = stepping.NAN_ACTION
        else:
            count = min(self._useful_threads, self.max_threads)
            status = max(
                threads.split(
                    lambda *span: stepping.step(*arguments, *span), self.size, count, LANES
                )
            )
        if status == stepping.NAN_ACTION:
            raise InputError("an action is NaN")
        if status == stepping.UNRESOLVED:
            raise self.settings.chain.unresolved()

    @property
    def within_limits(self) -> Flags:
        """Whether each episode has broken no limit so far."""
        return self.episodes.peak_use[0, : self.size] <= FULL

    def target(self, index: int) -> str:
        return state_of(self.episodes.bits[:, index])
