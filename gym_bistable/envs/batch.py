"""The arrays behind every environment, single or batched, and the calls that move them."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from gym_bistable.common import threads
from gym_bistable.common.errors import InputError, whole
from gym_bistable.envs import episodes, stepping
from gym_bistable.envs.described import Described
from gym_bistable.envs.episodes import ENDED, GAIN, STREAM, Episodes, Flags
from gym_bistable.envs.estimator import Estimator
from gym_bistable.envs.observations import OBSERVATIONS, compiled_kind
from gym_bistable.envs.readings import (
    Readings,
    StepReadings,
    Targets,
    as_numbers,
    checked_answer,
    find_function,
)
from gym_bistable.envs.rewards import REWARDS
from gym_bistable.envs.settings import CURRICULUM_SETTINGS, Settings
from gym_bistable.envs.snapshots import Snapshots
from gym_bistable.envs.stepping import COST, JITTER, RESOLVED, Observations
from gym_bistable.envs.task import observation_frame, observation_size
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.kernels import FULL, LANES, padded
from gym_bistable.physics.dynamics.motion import holds
from gym_bistable.physics.equilibrium import in_wells
from gym_bistable.physics.model import plain_system
from gym_bistable.physics.parameters import split_name
from gym_bistable.physics.states import Bits, Transition, parse_state, state_of

MAX_BATCH_SPRINGS = 2**24  # environments times springs; about 2 GB
MAX_REVISITING_SPRINGS = 2**21  # the same, where each copy also remembers visited states

# Handing work to a thread costs about as much as this many substeps of one spring.
_WORK_PER_THREAD = 250_000

_MOST_DRAWS = 2000  # of a start and a target, until both exist
_ANY_STATE = np.empty((0, 1))


class Batch:
    """`size` independent episodes. With `autoreset`, an ended one restarts in its next step."""

    def __init__(self, settings: Settings, size: int, autoreset: bool = False) -> None:
        chain = settings.family.middle if settings.family else settings.chain
        model = chain.model
        most_springs = MAX_REVISITING_SPRINGS if settings.revisit_share else MAX_BATCH_SPRINGS
        self.size = whole("num_envs", size, 1, most_springs // model.structure.size)
        self.handle, self.observation_size = model.handle, observation_size(chain)
        # An odd number of vectors in a row keeps the rows from falling into one cache set.
        width = self.size if self.size < LANES else padded(self.size) | LANES
        states = np.zeros((2 * model.structure.size, width))
        noise = settings.noise
        visited_rows = episodes.VISITED_SLOTS * (1 + len(states)) if settings.revisit_share else 0
        remembered = Estimator(chain, noise).width if noise.needs_estimate else 0
        self.episodes = Episodes(
            params=np.tile(model.params[:, None], width),
            states=states,
            measured=states,
            bits=np.zeros((chain.n, width)),
            shifts=np.zeros((2 * len(states) * model.structure.loaded, width)),
            drive=np.ones((2, width)),
            counters=np.zeros((3, width), np.int64),
            uses=np.zeros((model.structure.gauges, width)),
            peak_use=np.zeros((1, width)),
            late=np.zeros((noise.delay * len(states), width)),
            memory=np.zeros((remembered, width)),
            varied=np.zeros((len(settings.vary or ()), width)),
            visited=np.zeros((visited_rows, width)),
        )
        self.actions, self._everyone = np.zeros(self.size), np.ones(self.size, bool)
        self._work, self.zeros = np.zeros((JITTER + 1, width)), np.zeros(self.size)
        self._autoreset = autoreset
        self._reward_function = find_function("reward", settings.reward, REWARDS)
        self._observation_function = find_function(
            "observation", settings.observation, OBSERVATIONS
        )
        self._adopt(settings)
        if family := settings.family:
            self.episodes.varied[:] = family.values_of(chain)[:, None]
        self.max_threads = threads.cores()
        self._shown_size = self._find_shown_size()

    def _find_shown_size(self) -> int:
        """Return the length of an observation without parameters, by asking any function."""
        if self._observation_function is None:
            return self.observation_size
        with np.errstate(all="ignore"):  # no episode has begun, so only the shape means anything
            answer = self._observation_function(self._measured_readings())
        shape = as_numbers("observation", answer, np.float32).shape
        if len(shape) != 2 or shape[0] != self.size or not shape[1]:
            raise InputError(
                f"The observation function must return the shape ({self.size}, k), with one row "
                f"for each copy of the environment. It returned the shape {shape}."
            )
        return int(shape[1])

    def _adopt(self, settings: Settings) -> None:
        self.settings, chain = settings, settings.chain
        self.frame = observation_frame(chain, compiled_kind(settings.observation))
        self._estimator = Estimator(chain, settings.noise) if len(self.episodes.memory) else None
        self.described = Described(settings, self.episodes.states.shape[1])
        self._prepare()

    def _prepare(self) -> None:
        noise, states = self.settings.noise, self.episodes.states
        self._noisy = bool(noise.position_noise or noise.velocity_noise or noise.needs_estimate)
        if self._noisy != (self.episodes.measured is not states):
            measured = states.copy() if self._noisy else states
            self.episodes = self.episodes._replace(measured=measured)
        e, d = self.episodes, self.described
        self._numbers = d.numbers[:, 0].copy() if d.alike else d.numbers
        fixed = self.handle, self._numbers, d.substeps, d.steps, self.settings.end_on_breach
        arrays = e.params, e.states, e.bits, e.shifts, e.drive, e.counters, e.uses, e.peak_use
        self._arguments: tuple[Any, ...] = (*fixed, self.actions, self._work, *arrays)
        self._useful_threads = self.size * d.chain.n * d.substeps // _WORK_PER_THREAD
        self._plain = not (
            self._autoreset
            or self._noisy
            or noise.force_noise
            or self._reward_function
            or len(e.visited)
        )
        self.snapshots = Snapshots(e, d.checksums, drawn=bool(noise.spread or self.settings.vary))

    def chain_of(self, j: int) -> Chain:
        """The described chain of a copy's present episode."""
        if family := self.settings.family:
            return family.member(self.episodes.varied[:, j])
        return self.described.chain_of(j)

    def assign(self, chains: dict[int, Chain]) -> None:
        """Give these copies chains of their own, in running episodes too."""
        before = self.described.params.copy()
        self.described.assign(chains)
        self._prepare()
        self._follow(before)

    def set_parameter(self, name: str, values: float | Mapping[int, float]) -> None:
        """Change one key in every chain, or in those of some copies, in running episodes too."""
        if name in CURRICULUM_SETTINGS:
            return self._change_setting(name, values)
        d = self.described
        if name in (split_name(x)[0] for x in self.settings.vary or ()):
            raise InputError(f"{name} is drawn anew for each episode: change vary instead")
        if isinstance(values, Mapping):
            return self.assign({j: _changed(d.chain_of(j), name, x) for j, x in values.items()})
        chain = _changed(self.settings.chain, name, values)
        own = {j: _changed(x, name, values) for j, x in d.own.items()}
        self._adopt(dataclasses.replace(self.settings, chain=chain))
        self.follow_varied(0, self.size)
        if any(x != chain for x in own.values()):
            self.described.assign(own)
            self._prepare()
        self._follow(d.params)

    def _change_setting(self, name: str, value: float | Mapping[int, float]) -> None:
        """Change how episodes start, or how noisy they are, for every copy."""
        if isinstance(value, Mapping):
            raise InputError(
                f"The copies in a batch share one {name}. Give them all the same value in one "
                "call, or use SyncVectorEnv or DummyVecEnv."
            )
        settings = self.settings.with_setting(name, value)
        if self.settings.noise.spread and not settings.noise.spread:  # no reset would redraw them
            self.episodes.params[:] = self.described.params
            self.episodes.drive[GAIN] = 1.0
            self._aim(self._everyone)
        self._work[JITTER] = 0.0
        self.settings = self.described.settings = settings
        if self._estimator:
            self._estimator = Estimator(settings.chain, settings.noise)
        self._prepare()

    def _follow(self, before: Floats) -> None:
        """The described chains have changed from those `params`. Each episode keeps its errors."""
        e, after = self.episodes, self.described.params
        with np.errstate(invalid="ignore"):  # a limit may be infinite
            errors = np.divide(
                e.params, before, out=np.ones_like(e.params), where=e.params != before
            )
        np.copyto(e.params, after * errors, where=after != before)
        self._aim(self._everyone)

    def spaces(self) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
        """One environment's observation and action spaces."""
        n, size = self.settings.chain.n, self._shown_size
        high = np.ones(size + len(self.settings.observed or ()), np.float32)
        unbounded = size if self._observation_function else size - n
        high[:unbounded] = np.finfo(np.float32).max
        low = -high
        if self.settings.observation == "paper":
            low[size - n : size] = 0
        return spaces.Box(low, high), spaces.Box(-1, 1, (1,), np.float32)

    def with_parameters(self, observations: Observations) -> Observations:
        """Return what a policy sees, given the compiled step's `observations`.

        An observation function replaces them, and any observed parameters are appended.
        """
        if self._observation_function:
            answer = self._observation_function(self._measured_readings())
            shape = self.size, self._shown_size
            observations = checked_answer("observation", answer, shape, np.float32)
        if not (self.settings.observe_parameters and (family := self.settings.family)):
            return observations
        shown = family.scaled(self.episodes.varied[:, : self.size])
        return np.concatenate([observations, shown], 1, dtype=np.float32)

    def _targets(self, params: Floats, shifts: Floats) -> Targets:
        size = self.size
        return Targets(
            handle=self.handle,
            params=params[:, :size],
            bits=self.episodes.bits[:, :size],
            shifts=shifts[:, :size],
            tolerances=self.described.tolerances[:, :size],
        )

    def _measured_readings(self) -> Readings:
        """Return what a policy may know: the sensors' readings, and the chain as described."""
        e = self.episodes
        modelled_shifts = e.shifts[len(e.states) :]
        targets = self._targets(self.described.params, modelled_shifts)
        return Readings(e.measured[:, : self.size], targets)

    def _replace_rewards(self, rewards: Floats, endings: Flags) -> None:
        """Put the reward function's answer in place of the built-in `rewards`."""
        e, size = self.episodes, self.size
        true_shifts = e.shifts[: len(e.states)]
        broke_limit = (e.uses[:, :size] > FULL).any(axis=0)
        step = StepReadings(
            e.states[:, :size],
            self._targets(e.params, true_shifts),
            action=self.actions.clip(-1, 1),
            success=endings[0] & self.within_limits,
            cost=broke_limit.astype(float),
            reward=rewards.copy(),
        )
        rewards[:] = checked_answer("reward", self._reward_function(step), (size,), float)

    def set_state(self, state: ArrayLike, first: int, last: int) -> None:
        self.snapshots.load(state, first, last)
        self.follow_varied(first, last)

    def follow_varied(self, first: int, last: int) -> None:
        """Describe each of these copies as the chain that its episode drew."""
        if self.settings.vary:
            self.described.vary(np.arange(first, last), self.episodes.varied[:, first:last])

    def seed(self, seeds: int | Sequence[int], chosen: Flags | None = None) -> None:
        """Give each `chosen` environment its seed, or environment `j` the seed `seeds + j`."""
        if isinstance(seeds, Sequence):
            keys = np.array([seed % 2**64 for seed in seeds], np.uint64)
        else:
            keys = np.arange(self.size, dtype=np.uint64) + np.uint64(seeds % 2**64)
        # Scrambled, so that neighbouring seeds start far apart in the generator's cycle.
        keys = (keys ^ (keys >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
        streams = self.episodes.counters[STREAM, : self.size]
        np.copyto(streams, keys.view(np.int64), where=True if chosen is None else chosen)
        # A seed decides all that follows, so the states of earlier episodes are forgotten.
        forgetful = self._everyone if chosen is None else chosen
        self.episodes.visited[:, forgetful.nonzero()[0]] = 0.0

    def reset(
        self, options: Mapping[str, Any] | None = None, chosen: Flags | None = None
    ) -> Observations:
        """Restart the `chosen` environments, by default all, and observe every one."""
        options = options or {}
        if unknown := set(options) - {"start", "target", "chain"}:
            raise InputError(
                f"reset takes the options 'start', 'target' and 'chain', not {unknown.pop()!r}"
            )
        member, family = options.get("chain"), self.settings.family
        if member is not None and not (family and isinstance(member, Chain) and family.has(member)):
            raise InputError("the option 'chain' takes a Chain that vary could have drawn")
        start, target = self._bits(options.get("start")), self._bits(options.get("target"))
        self._restart(self._everyone if chosen is None else chosen, start, target, member)
        return self.observations()

    def observations(self) -> Observations:
        observations = np.empty((self.size, self.observation_size), np.float32)
        self._observe(self._everyone, observations)
        return self.with_parameters(observations)

    def _restart(
        self, chosen: Flags, start: Floats, target: Floats, member: Chain | None = None
    ) -> None:
        e, d, noise = self.episodes, self.described, self.settings.noise
        chain, model, at = d.chain, d.chain.model, d.chain.model.rows
        if (family := self.settings.family) and len(j := chosen.nonzero()[0]):
            episodes.draw_values(chosen, e.counters, family.low, family.high, e.varied)
            if member:
                e.varied[:, j] = family.values_of(member)[:, None]
            d.vary(j, e.varied[:, j])
            e.params[:, j] = d.params[:, j]
        if noise.spread:
            gains = np.empty(0) if model.drive.imposes_motion else e.drive[GAIN]
            errors = noise.spread, d.params, model.sensitivity
            episodes.draw_errors(chosen, e.counters, *errors, e.params, gains)
        wells = e.params[at["delta0"].start : at["delta1"].stop]
        odds = float(self.settings.rest_share), d.reach, chain.structure.free
        arrays = start, target, wells, e.states, e.bits, e.uses, e.peak_use
        left = chosen
        for _ in range(_MOST_DRAWS):
            episodes.draw_starts(left, e.counters, *arrays, *odds)
            if not (chain.structure.biased and (left := self._missing(left, start, target)).any()):
                break
        else:
            raise InputError("too few states have an equilibrium to draw one: name them in options")
        if chain.structure.loaded and len(j := chosen.nonzero()[0]):
            e.states[:, j] += self._shifts(e.states[: chain.n, j] > 0, j)
            self._aim(chosen)
        if len(e.visited) and not len(start):
            share = float(self.settings.revisit_share)
            episodes.revisit_states(chosen, e.counters, share, e.visited, e.states)
        self._measure(chosen)

    def _missing(self, chosen: Flags, *given: Floats) -> Flags:
        """Where a start or a target has no equilibrium. One that was `given` is refused."""
        e, j, missing = self.episodes, chosen.nonzero()[0], np.zeros_like(chosen)
        for bits, asked in zip((e.states[: len(e.bits)], e.bits), given, strict=True):
            lost = j[np.isnan(self.described.shifts(bits[:, j] > 0, j)[0])] if len(j) else j
            if len(lost) and len(asked):
                state = state_of(bits[:, lost[0]])
                raise InputError(self.chain_of(lost[0]).model.no_equilibrium(state))
            missing[lost] = True
        return missing

    def _shifts(self, bits: Bits, j: Indices) -> Floats:
        """How far (S, J) the true chains `j` rest from their wells; if nowhere, the model's."""
        d, params = self.described, self.episodes.params[:, j]
        modelled = np.nan_to_num(d.shifts(bits, j))
        if (params == (d.params if d.alike else d.params[:, j])).all():
            return modelled
        true = d.shifts(bits, j, params)
        return np.where(np.isnan(true), modelled, true)

    def _aim(self, chosen: Flags) -> None:
        """Take account of new targets, or of new parameters."""
        e = self.episodes
        if len(e.shifts) and len(j := chosen.nonzero()[0]):
            modelled = np.nan_to_num(self.described.shifts(e.bits[:, j], j))
            e.shifts[:, j] = np.vstack([self._shifts(e.bits[:, j], j), modelled])

    def rests(self, bits: Bits) -> Floats:
        """The states (S, B) in which the true chains rest with these `bits` (n, B)."""
        wells = in_wells(plain_system(self.handle, self.episodes.params[:, : self.size]), bits)
        return (
            wells + self._shifts(bits, np.arange(self.size)) if len(self.episodes.shifts) else wells
        )

    def _measure(self, chosen: Flags, fresh: bool = True) -> None:
        """`fresh` episodes have just begun, and the others have taken a step."""
        if self._noisy:
            e, s, noise = self.episodes, self.settings.chain.structure, self.settings.noise
            sensors = noise.position_noise, noise.velocity_noise, s.incidence[:, : s.free].copy()
            episodes.measure(chosen, e.counters, *sensors, e.states, e.measured)
            if self._estimator and chosen.any():
                self._estimate(self._estimator, chosen.nonzero()[0], fresh)

    def _estimate(self, estimator: Estimator, j: Indices, fresh: bool) -> None:
        """Put estimates in place of the readings of the environments `j`."""
        e, size = self.episodes, len(self.episodes.states)
        if fresh:
            e.late[:, j] = 0.0
            memory, states = estimator.begin(e.measured[:, j].T)
        else:
            readings, e.late[:, j] = np.split(np.vstack([e.late[:, j], e.measured[:, j]]), [size])
            commands = self.actions[j].clip(-1, 1) * self.settings.chain.max_command
            memory = e.memory[:, j].T.copy()
            states = estimator.update(memory, commands, readings.T)
        e.memory[:, j], e.measured[:, j] = memory.T, states.T

    def _observe(self, chosen: Flags, out: Observations) -> None:
        e = self.episodes
        stepping.observe(self.handle, chosen, self._numbers, e.measured, e.bits, e.shifts, out)

    def begin(self, transitions: Sequence[Transition]) -> Observations:
        """Start one transition in each environment."""
        starts, targets = map(list, zip(*transitions, strict=True))
        return self.reset({"start": starts, "target": targets})

    def place(self, states: Floats, bits: Floats, chosen: Flags | None = None) -> Observations:
        """Move episodes that were just reset to `states` (B, S), with the targets `bits` (B, n)."""
        e, chosen = self.episodes, self._everyone if chosen is None else chosen
        np.copyto(e.states[:, : self.size], states.T, where=chosen)
        np.copyto(e.bits[:, : self.size], bits.T, where=chosen)
        self._aim(chosen)
        self._measure(chosen)
        return self.observations()

    def _bits(self, states: Any) -> Floats:
        """Bits (n, B) from one state, or from one for each environment. None gives no rows."""
        if states is None:
            return _ANY_STATE
        if not isinstance(states, list | tuple | np.ndarray) or len(states) != self.size:
            states = [states]
        bits = np.array([parse_state(state, self.settings.chain.n) for state in states], float)
        return np.ascontiguousarray(bits.T * np.ones(self.size))

    def step(self) -> tuple[Observations, Floats, Flags]:
        """Apply `actions`. Returns observations, rewards, and the two endings (2, B)."""
        observations = np.empty((self.size, self.observation_size), np.float32)
        rewards, endings = np.empty(self.size), np.empty((2, self.size), bool)
        self.step_into(observations, rewards, endings)
        return self.with_parameters(observations), rewards, endings

    def step_into(self, observations: Observations, rewards: Floats, endings: Flags) -> None:
        """Its `observations` have no parameters."""
        if self._plain and self._useful_threads < 2:
            outputs = observations, rewards, endings, 0, self.size
            if events := stepping.step(*self._arguments + outputs):
                self._attend(events, observations, rewards, endings, self._everyone)
            return
        # An environment that is about to restart draws no noise, as alone, where it takes no step.
        e, noise = self.episodes, self.settings.noise
        going = e.counters[ENDED, : self.size] == 0 if self._autoreset else self._everyone
        if noise.force_noise and not np.isnan(self.actions).any():
            episodes.draw_jitter(going, e.counters, noise.force_noise, self._work[JITTER])
        events = self._move((*self._arguments, observations, rewards, endings))
        self._attend(events, observations, rewards, endings, going)
        if self._reward_function:
            self._replace_rewards(rewards, endings)
        if len(e.visited):
            is_sound = going & self.within_limits
            episodes.remember_states(is_sound, e.counters, e.states, e.visited)
        if self._noisy:
            self._measure(going, fresh=False)
            self._observe(going, observations)
        if self._autoreset and len(ended := (over := ~going).nonzero()[0]):
            self._restart(over, _ANY_STATE, _ANY_STATE)
            self._observe(over, observations)
            rewards[ended] = endings[0][ended] = endings[1][ended] = 0

    def _move(self, arguments: tuple[Any, ...]) -> int:
        def span(*columns: int) -> int:
            return stepping.step(*arguments, *columns)

        if (count := min(self._useful_threads, self.max_threads)) < 2:
            return span(0, self.size)
        if np.isnan(self.actions).any():  # before any thread has moved its share
            return stepping.NAN_ACTION
        return reduce(or_, threads.split(span, self.size, count, LANES))

    def _attend(
        self, events: int, observations: Observations, rewards: Floats, endings: Flags, going: Flags
    ) -> None:
        if events & stepping.NAN_ACTION:
            raise InputError("an action is NaN")
        if events & stepping.UNRESOLVED:
            self._wreck(observations, endings)
        if events & stepping.ARRIVED and self.settings.require_hold:
            self._confirm(rewards, endings, going)

    def _confirm(self, rewards: Floats, endings: Flags, going: Flags) -> None:
        """Take back each arrival that would not hold."""
        e, d = self.episodes, self.described
        going = going & self.within_limits if self.settings.end_on_breach else going
        for j in (endings[0] & going).nonzero()[0].tolist():
            if not holds(d.chain_of(j), e.states[:, j], 0.0, e.params[:, j], d.substeps):
                endings[0, j], e.counters[ENDED, j] = False, endings[1, j]
                rewards[j] = -self._work[COST, j]

    def _wreck(self, observations: Observations, endings: Flags) -> None:
        """A stage can stretch cubics past what any step resolves. That episode ends, as broken."""
        e, chain = self.episodes, self.settings.chain
        if not chain.model.drive.imposes_motion:
            raise chain.unresolved()
        wrecked = ~(self._work[RESOLVED, : self.size] > 0)
        j, links, furthest = wrecked.nonzero()[0], chain.structure.size, chain.resolved_deformation
        e.states[:links, j] = np.clip(e.states[:links, j], -0.9 * furthest, 0.9 * furthest)
        e.states[links:, j], e.peak_use[0, j] = 0.0, np.inf
        endings[1, j] = e.counters[ENDED, j] = True
        self._observe(wrecked, observations)

    @property
    def within_limits(self) -> Flags:
        """Whether each episode has broken no limit so far."""
        return self.episodes.peak_use[0, : self.size] <= FULL

    @property
    def goals(self) -> Floats:
        """The state (S, B) in which each true chain rests in its target."""
        e, size = self.episodes, self.size
        wells = in_wells(plain_system(self.handle, e.params[:, :size]), e.bits[:, :size])
        return wells + e.shifts[: len(wells), :size] if len(e.shifts) else wells

    def target(self, index: int) -> str:
        return state_of(self.episodes.bits[:, index])


def _changed(chain: Chain, name: str, value: float) -> Chain:
    new = chain.pinned().replace(**{name: value})
    if new.structure != chain.structure:
        raise InputError(
            f"{name} = {value} would add a term to the equations, or remove one: "
            "make a new environment"
        )
    return new
