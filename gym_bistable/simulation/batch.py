"""A plain batch of chains: their parameters and their motion, with no task and no reward."""

from itertools import pairwise

import numpy as np

from gym_bistable.common.progress import Progress, silent
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.kernels import LANES, padded
from gym_bistable.physics.equilibrium import in_wells
from gym_bistable.physics.model import plain_system
from gym_bistable.physics.states import parse_state
from gym_bistable.simulation import kernels
from gym_bistable.simulation.kernels import NO_BREACH
from gym_bistable.simulation.rests import modelled_shifts, true_shifts
from gym_bistable.simulation.streams import Flags

COMMAND, GAIN = range(2)  # the rows of `ChainBatch.drive`

# One compiled call takes about this much work, so that progress shows and Ctrl-C is heard.
_SUBSTEPS_PER_CALL = 2_000_000

_NO_HISTORY = np.empty((0, 0, 0))
# Every array with a column for each chain, which `take` and `put` copy.
_ARRAYS = ("params", "states", "drive", "uses", "breached", "swings", "streams")


class ChainBatch:
    """`size` chains with the equations of `chain`, each with its own parameters and state.

    Chain `j` is column `j` of each array. The arrays are `width` columns wide, of which those past
    `size` are padding for the processor's vectors.

    Attributes:
        params: (P, width), the numbers of the equations, as in `Model.params`.
        states: (S, width), ordered as `physics.structure` says.
        drive: (2, width), the state of each chain's actuator. Row `COMMAND` is the last command
            that was applied, and row `GAIN` is the factor on commands. `commands` and `gains` are
            views of these rows. It is not `Chain.drive`, which names the kind of actuator.
        uses: (G, width), the share of each limit that the latest motion used.
        breached: (width,), the gauge of the first limit that was broken, or `NO_BREACH`.
        swings: (width,), the largest deformation (m) that `play` has seen.
        streams: (width,), the state of each chain's random numbers.
    """

    def __init__(self, chain: Chain, size: int) -> None:
        self.chain = chain
        self.size = size
        # An odd number of vectors in a row keeps the rows from falling into one cache set.
        # LANES is a power of two, so the `|` adds one vector where their number is even.
        self.width = size if size < LANES else padded(size) | LANES
        self.params = np.tile(chain.model.params[:, None], self.width)
        self.states = np.zeros((2 * chain.structure.size, self.width))
        self.drive = np.ones((2, self.width))
        self.uses = np.zeros((chain.structure.n_limits, self.width))
        self.breached = np.full(self.width, NO_BREACH, np.int64)
        self.swings = np.zeros(self.width)
        self.streams = np.zeros(self.width, np.int64)

    @property
    def gains(self) -> Floats:
        """The factor (B,) by which each drive multiplies its commands, as a writable view."""
        return self.drive[GAIN, : self.size]

    @property
    def commands(self) -> Floats:
        """The last command (B,) that was applied to each chain."""
        return self.drive[COMMAND, : self.size]

    @property
    def bits(self) -> Flags:
        """The side (n, B) of its barrier on which each spring is."""
        return self.states[: self.chain.n, : self.size] > 0

    @property
    def diverged(self) -> Flags:
        """Whether each chain went further than its substeps can follow."""
        finite = np.isfinite(self.states[:, : self.size]).all(axis=0)
        return ~finite | (self.swings[: self.size] >= self.chain.resolved_deformation)

    @property
    def within_limits(self) -> Flags:
        """Whether each chain has broken no limit of a link, of travel or of speed."""
        return (self.breached[: self.size] == NO_BREACH) & ~self.diverged

    def take(self, columns: Indices) -> "ChainBatch":
        """Return a new batch with a copy of each of these chains."""
        taken = ChainBatch(self.chain, len(columns))
        for name in _ARRAYS:
            getattr(taken, name)[..., : taken.size] = getattr(self, name)[..., columns]
        return taken

    def put(self, columns: Indices, source: "ChainBatch", source_columns: Indices) -> None:
        """Overwrite the chains in `columns` with some of those of `source`."""
        for name in _ARRAYS:
            getattr(self, name)[..., columns] = getattr(source, name)[..., source_columns]

    def bits_of(self, states: str | list[str]) -> Flags:
        """Return the bits (n, B) of one state for all chains, or of one state for each."""
        if isinstance(states, str):
            return np.tile(parse_state(states, self.chain.n)[:, None], self.size)
        distinct, index = np.unique(states, return_inverse=True)
        table = np.array([parse_state(str(state), self.chain.n) for state in distinct])
        return table[index].T

    def rests(self, states: str | list[str]) -> Floats:
        """Return where (S, B) each chain rests, by its own parameters, in these `states`."""
        model = self.chain.model
        for state in {states} if isinstance(states, str) else set(states):
            self.chain.rest(state)  # refuses a state that has no equilibrium
        bits = self.bits_of(states)
        params = self.params[:, : self.size]
        wells = in_wells(plain_system(model.handle, params), bits)
        if not self.chain.structure.has_shifted_equilibria:
            return wells
        modelled = modelled_shifts(self.chain, bits)
        if (params == model.params[:, None]).all():
            return wells + modelled
        return wells + true_shifts(model.handle, params, bits, fallback=modelled)

    def rest_in(self, states: str | list[str]) -> None:
        """Put every chain at rest in one state, or each in its own."""
        self.states[:, : self.size] = self.rests(states)

    def play(
        self,
        commands: Floats,
        durations: Floats,
        *,
        jitter: Floats | None = None,
        start_time: float = 0.0,
        max_speed: float = np.inf,
        history: Floats | None = None,
        progress: Progress = silent,
    ) -> None:
        """Move the chains on under a drive, which each multiplies by its gain.

        Args:
            commands: Forces (N) or a stage's accelerations (m/s²): (T, B), or (T, 1) for all.
            durations: (T,), how long (s) each command is held.
            jitter: (K, B), what is added to the commands in each control step from time 0.
            start_time: When (s) the first command begins.
            max_speed: The speed (m/s) past which a stage's controller holds its commands back.
            history: (B, T, S), which receives the state after each command.
            progress: Is told the time that has been simulated.
        """
        if not len(durations):
            return
        chain = self.chain
        begins = start_time + np.cumsum(durations) - durations
        work = np.maximum(durations / chain.substep, 1) * self.size
        call_of_command = (np.cumsum(work) - work) // _SUBSTEPS_PER_CALL
        edges = [0, *np.flatnonzero(np.diff(call_of_command)) + 1, len(durations)]
        for first, last in pairwise(edges):
            if first > 0:
                progress(int(first), len(durations), f"{begins[first]:.4g} s")
            applied = commands[first:last] * self.gains
            if jitter is not None:
                steps = (begins[first:last] / chain.dt + 1e-6).astype(int)
                applied += jitter[steps.clip(0, len(jitter) - 1)]
            recorded = _NO_HISTORY
            if history is not None:
                recorded = np.empty((self.size, last - first, len(self.states)))
            self._play(np.ascontiguousarray(applied), durations[first:last], max_speed, recorded)
            if history is not None:
                history[:, first:last] = recorded

    def hold(self, commands: Floats, duration: float) -> None:
        """Apply one command (B,) to each chain for `duration` (s), whatever its gain."""
        self._play(commands[None], np.array([duration]), np.inf, _NO_HISTORY)

    def note_step(self, diverged: Flags) -> None:
        """Take account of a step that another kernel made, such as an environment's."""
        kernels.note_breaches(self.uses, self.breached, 0, self.size)
        self.swings[: self.size][diverged] = np.inf

    def _play(self, commands: Floats, durations: Floats, max_speed: float, history: Floats) -> None:
        kernels.play(
            handle=self.chain.model.handle,
            commands=commands,
            durations=durations,
            longest_substep=self.chain.substep,
            max_speed=max_speed,
            params=self.params,
            states=self.states,
            drive=self.drive,
            uses=self.uses,
            breached=self.breached,
            swings=self.swings,
            history=history,
        )
