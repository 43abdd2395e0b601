"""The episodes behind every environment, single or batched: reset, step and observe."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from gym_bistable.common import threads
from gym_bistable.common.errors import InputError
from gym_bistable.envs import draws, starts, stepping
from gym_bistable.envs.adjustable import AdjustableChains
from gym_bistable.envs.episodes import ENDED
from gym_bistable.envs.functions import TaskFunctions
from gym_bistable.envs.observations import compiled_kind
from gym_bistable.envs.sensors import Sensors
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.snapshots import Snapshots
from gym_bistable.envs.stepping import COST, JITTER, RESOLVED, TERMINATED, TRUNCATED
from gym_bistable.envs.stepping import Observations as Observations
from gym_bistable.envs.task import observation_frame, observation_size
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.dynamics.kernels import LANES, MAX_UTILISATION
from gym_bistable.physics.dynamics.motion import holds
from gym_bistable.physics.equilibrium import in_wells
from gym_bistable.physics.model import plain_system
from gym_bistable.physics.states import Transition, state_of
from gym_bistable.simulation.batch import ChainBatch
from gym_bistable.simulation.noise import has_sensor_errors
from gym_bistable.simulation.streams import Flags as Flags
from gym_bistable.simulation.streams import draw_normals, seeded_streams

# Handing work to a thread costs about as much as this many substeps of one spring.
_WORK_PER_THREAD = 250_000


class Batch(AdjustableChains):
    """`size` independent episodes of the task, on a `ChainBatch`.

    Fill `actions`, and call `step`. With `autoreset`, an ended episode restarts in its next step.
    `chains` may be given, with errors that were drawn elsewhere: `place` then begins them.
    """

    def __init__(
        self,
        settings: Settings,
        size: int,
        autoreset: bool = False,
        chains: ChainBatch | None = None,
    ) -> None:
        super().__init__(settings, size, chains)
        self.handle = self.nominal.chain.model.handle
        self.observation_size = observation_size(self.nominal.chain)  # of the compiled step
        self.actions = np.zeros(self.size)
        self.zeros = np.zeros(self.size)
        self.max_threads = threads.cores()
        self._autoreset = autoreset
        self._work = np.zeros((stepping.WORK_ROWS, self.chains.width))
        self._functions = TaskFunctions(self.episodes, self.nominal, self.size)
        self._prepare()

    def _prepare(self) -> None:
        settings, nominal, noise = self.settings, self.nominal, self.settings.noise
        self.frame = observation_frame(settings.chain, compiled_kind(settings.observation))
        self._prepare_sensors()
        episodes = self.episodes
        self.snapshots = Snapshots(episodes, nominal.checksums, bool(noise.spread or settings.vary))
        self._work[JITTER] = 0.0
        self._numbers = nominal.numbers[:, 0].copy() if nominal.alike else nominal.numbers
        # In the order of `stepping.step`. Passing them by name would slow a single step.
        self._step_arguments: tuple[Any, ...] = (
            self.handle,
            self._numbers,
            nominal.substeps,
            nominal.max_steps,
            settings.end_on_breach,
            self.actions,
            self._work,
            episodes.params,
            episodes.states,
            episodes.bits,
            episodes.shifts,
            episodes.drive,
            episodes.counters,
            episodes.uses,
            episodes.peak_use,
        )
        self._useful_threads = self.size * nominal.chain.n * nominal.substeps // _WORK_PER_THREAD
        self._is_one_call = not (
            self._autoreset
            or self._sensors
            or noise.force_noise
            or self._functions.reward
            or len(episodes.visited)
            or self._useful_threads > 1
        )

    def _prepare_sensors(self) -> None:
        """Perfect sensors need no array of their own, and no work."""
        noise, states = self.settings.noise, self.episodes.states
        self._sensors = None
        if not has_sensor_errors(noise):
            self.episodes = self.episodes._replace(measured=states)
            return
        if self.episodes.measured is states:
            self.episodes = self.episodes._replace(measured=states.copy())
        self._sensors = Sensors(self.episodes, self.settings.chain, noise)

    # What the episodes show.

    @property
    def within_limits(self) -> Flags:
        """Whether each episode has broken no limit so far."""
        return self.episodes.peak_use[0, : self.size] <= MAX_UTILISATION

    @property
    def diverged(self) -> Flags:
        """Whether each episode ended because a stage stretched a spring too far to be followed."""
        return np.isinf(self.episodes.peak_use[0, : self.size])

    @property
    def measured_states(self) -> Floats:
        """The states (S, B) as the sensors, or the estimator, give them."""
        return self.episodes.measured[:, : self.size]

    @property
    def goals(self) -> Floats:
        """The state (S, B) in which each true chain rests in its target."""
        episodes, size = self.episodes, self.size
        system = plain_system(self.handle, episodes.params[:, :size])
        wells = in_wells(system, episodes.bits[:, :size])
        return wells + episodes.shifts[: len(wells), :size] if len(episodes.shifts) else wells

    def target(self, copy: int) -> str:
        """Return the bits that a copy is to write."""
        return state_of(self.episodes.bits[:, copy])

    def spaces(self) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
        """Return one environment's observation space and action space."""
        size = self._functions.observation_size
        first_bit = size if self._functions.observation else size - self.settings.chain.n
        high = np.ones(size + len(self.settings.observed or ()), np.float32)
        high[:first_bit] = np.finfo(np.float32).max
        low = -high
        if self.settings.observation == "paper":
            low[first_bit:size] = 0
        return spaces.Box(low, high), spaces.Box(-1, 1, (1,), np.float32)

    def observations(self) -> Observations:
        """Return what a policy sees of every episode."""
        observations = np.empty((self.size, self.observation_size), np.float32)
        if not self._functions.observation:  # otherwise `with_parameters` replaces the array
            self._observe(self._everyone, observations)
        return self.with_parameters(observations)

    def with_parameters(self, observations: Observations) -> Observations:
        """Return what a policy sees, given the compiled step's `observations`.

        An observation function replaces them, and any observed parameters are appended.
        """
        if self._functions.observation:
            observations = self._functions.observe(self.episodes, self.nominal)
        if not self.settings.observe_parameters:
            return observations
        assert self.settings.family is not None
        shown = self.settings.family.scaled(self.episodes.varied[:, : self.size])
        return np.concatenate([observations, shown], axis=1, dtype=np.float32)

    def _observe(self, chosen: Flags, out: Observations) -> None:
        episodes = self.episodes
        measured, bits, shifts = episodes.measured, episodes.bits, episodes.shifts
        stepping.observe(self.handle, chosen, self._numbers, measured, bits, shifts, out)

    # Storing episodes.

    def set_state(self, state: ArrayLike, first: int, last: int) -> None:
        """Continue the copies `first` to `last` from rows that `snapshots` saved."""
        self.snapshots.load(state, first, last)
        self.follow_varied(first, last)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Return views of the episodes' arrays, without their padding, for a checkpoint."""
        return {name: array[:, : self.size] for name, array in self.episodes._asdict().items()}

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Continue from what `to_arrays` gave. An array that is missing stays as it is."""
        for name, own in self.to_arrays().items():
            own[:] = arrays.get(name, own)
        self.follow_varied(0, self.size)

    # Beginning episodes.

    def seed(self, seeds: int | Sequence[int], chosen: Flags | None = None) -> None:
        """Give each `chosen` copy its seed, or copy `j` the seed `seeds + j`."""
        chosen = self._everyone if chosen is None else chosen
        streams = self.episodes.streams[: self.size]
        np.copyto(streams, seeded_streams(seeds, self.size), where=chosen)
        # A seed decides all that follows, so the states of earlier episodes are forgotten.
        self.episodes.visited[:, chosen.nonzero()[0]] = 0.0

    def reset(
        self, options: Mapping[str, Any] | None = None, chosen: Flags | None = None
    ) -> Observations:
        """Restart the `chosen` copies, by default all, and observe every one."""
        request = starts.parse_options(options, self.nominal, self.size)
        self._restart(self._everyone if chosen is None else chosen, request)
        return self.observations()

    def begin(self, transitions: Sequence[Transition]) -> Observations:
        """Start one transition in each copy."""
        start_states, targets = zip(*transitions, strict=True)
        return self.reset({"start": start_states, "target": targets})

    def place(self, states: Floats, bits: ArrayLike, chosen: Flags | None = None) -> Observations:
        """Move episodes that are yet to step to `states` (B, S), with the targets `bits` (B, n)."""
        chosen = self._everyone if chosen is None else chosen
        np.copyto(self.episodes.states[:, : self.size], states.T, where=chosen)
        np.copyto(self.episodes.bits[:, : self.size], np.transpose(bits), where=chosen)
        starts.shift_targets(self.episodes, self.nominal, chosen)
        if self._sensors:
            self._sensors.begin(chosen)
        return self.observations()

    def _restart(self, chosen: Flags, request: starts.ResetRequest) -> None:
        starts.restart(self.episodes, self.nominal, chosen, request)
        if self._sensors:
            self._sensors.begin(chosen)

    # Stepping.

    def step(self) -> tuple[Observations, Floats, Flags]:
        """Apply `actions`. Return the observations, the rewards, and the two endings (2, B)."""
        observations = np.empty((self.size, self.observation_size), np.float32)
        rewards = np.empty(self.size)
        endings = np.empty((2, self.size), bool)
        self.step_into(observations, rewards, endings)
        return self.with_parameters(observations), rewards, endings

    def step_into(self, observations: Observations, rewards: Floats, endings: Flags) -> None:
        """Apply `actions`, and fill the arrays. The `observations` still need `with_parameters`."""
        if self._is_one_call:
            outputs = observations, rewards, endings, 0, self.size
            if events := stepping.step(*(self._step_arguments + outputs)):
                self._handle_events(events, observations, rewards, endings, self._everyone)
            return

        # A copy that is about to restart draws no noise, just as alone, where it takes no step.
        episodes, force_noise = self.episodes, self.settings.noise.force_noise
        going = episodes.counters[ENDED, : self.size] == 0 if self._autoreset else self._everyone
        if force_noise and not np.isnan(self.actions).any():
            draw_normals(going, episodes.streams, force_noise, self._work[JITTER])
        events = self._step_on_threads(observations, rewards, endings)
        self._handle_events(events, observations, rewards, endings, going)
        if self._functions.reward:
            success = endings[TERMINATED] & self.within_limits
            rewards[:] = self._functions.rewards(
                episodes, self.nominal, self.actions, success, rewards
            )
        if len(episodes.visited):
            is_sound = going & self.within_limits
            draws.remember_states(
                is_sound, episodes.streams, episodes.states, episodes.bits, episodes.visited
            )
        if self._sensors:
            self._sensors.update(going, self.actions)
            self._observe(going, observations)
        if self._autoreset:
            self._restart_ended(~going, observations, rewards, endings)

    def _step_on_threads(self, observations: Observations, rewards: Floats, endings: Flags) -> int:
        def step_columns(first: int, last: int) -> int:
            outputs = observations, rewards, endings, first, last
            return stepping.step(*(self._step_arguments + outputs))

        count = min(self._useful_threads, self.max_threads)
        if count < 2:
            return step_columns(0, self.size)
        if np.isnan(self.actions).any():  # before any thread has moved its share
            return stepping.NAN_ACTION
        return reduce(or_, threads.split(step_columns, self.size, count, LANES))

    def _restart_ended(
        self, ended: Flags, observations: Observations, rewards: Floats, endings: Flags
    ) -> None:
        copies = ended.nonzero()[0]
        if len(copies):
            self._restart(ended, starts.RANDOM)
            self._observe(ended, observations)
            rewards[copies] = 0.0
            endings[TERMINATED][copies] = endings[TRUNCATED][copies] = False

    def _handle_events(
        self, events: int, observations: Observations, rewards: Floats, endings: Flags, going: Flags
    ) -> None:
        if events & stepping.NAN_ACTION:
            raise InputError("an action is NaN")
        if events & stepping.UNRESOLVED:
            self._end_diverged_episodes(observations, endings)
        if events & stepping.ARRIVED and self.settings.require_hold:
            self._revoke_unheld_arrivals(rewards, endings, going)

    def _revoke_unheld_arrivals(self, rewards: Floats, endings: Flags, going: Flags) -> None:
        episodes, nominal = self.episodes, self.nominal
        arrived = endings[TERMINATED] & going
        if self.settings.end_on_breach:  # then a breach terminates an episode too
            arrived &= self.within_limits
        for j in arrived.nonzero()[0].tolist():
            state, params = episodes.states[:, j], episodes.params[:, j]
            if not holds(nominal.chain_of(j), state, params=params, substeps=nominal.substeps):
                endings[TERMINATED, j] = False
                episodes.counters[ENDED, j] = endings[TRUNCATED, j]
                rewards[j] = -self._work[COST, j]

    def _end_diverged_episodes(self, observations: Observations, endings: Flags) -> None:
        """A stage can stretch cubics past what any step resolves. That episode ends, as broken."""
        episodes, chain = self.episodes, self.settings.chain
        if not chain.model.drive.imposes_motion:
            raise chain.unresolved()
        diverged = ~(self._work[RESOLVED, : self.size] > 0)  # which includes NaN
        copies = np.flatnonzero(diverged)
        links, furthest = chain.structure.size, 0.9 * chain.resolved_deformation
        episodes.states[:links, copies] = episodes.states[:links, copies].clip(-furthest, furthest)
        episodes.states[links:, copies] = 0.0
        episodes.peak_use[0, copies] = np.inf
        episodes.counters[ENDED, copies] = True
        endings[TRUNCATED, copies] = True
        self._observe(diverged, observations)
