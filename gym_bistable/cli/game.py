"""The rules of `play`: a person's attempts at a transition, and a controller's demonstration."""

import enum
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from multiprocessing.pool import AsyncResult, ThreadPool
from typing import Any

import numpy as np

from gym_bistable.api.controller import Controller
from gym_bistable.control.protocol import Protocol
from gym_bistable.envs.info import has_diverged, steps_taken
from gym_bistable.envs.rendering import Frame
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.physics.states import state_of

PERSON = "you"


class Phase(enum.Enum):
    """What the game is doing."""

    READY = enum.auto()  # the clock stands still until the first push
    PLAYING = enum.auto()
    PLANNING = enum.auto()
    WATCHING = enum.auto()
    OVER = enum.auto()


@dataclass(frozen=True)
class Attempt:
    """One finished attempt. `player` is "you", "agent" or "planner"."""

    start: str
    target: str
    player: str
    holds: bool
    within_limits: bool
    steps: int

    def to_dict(self) -> dict[str, Any]:
        """Return the attempt as JSON stores it."""
        return asdict(self)

    def __str__(self) -> str:
        player = PERSON if self.player == PERSON else f"the {self.player}"
        if self.holds:
            outcome = f"wrote it in {self.steps} steps"
        elif self.within_limits:
            outcome = "did not write it"
        else:
            outcome = f"broke a limit after {self.steps} steps"
        return f"{self.start} → {self.target}: {player} {outcome}."


class Game:
    """One transition at a time. A person may take any number of steps, but may break no limit.

    Attributes:
        attempts: Every attempt that has finished, in order.
    """

    def __init__(self, controller: Controller, start: str | None, target: str | None) -> None:
        self.controller = controller
        self.attempts: list[Attempt] = []
        chain = controller.chain
        if chain.max_jerk:
            warnings.warn("the planner keeps to max_jerk, but your keys need not", stacklevel=2)
            chain = chain.pinned().replace(max_jerk=None)
        self.env = BistableChainEnv(
            render_mode="rgb_array",
            chain=chain,
            rest_share=1.0,
            require_hold=True,
            end_on_breach=True,
        )
        self.env.reset()
        self.env.step(0.0)  # compiles, which would otherwise freeze the window at the first push
        self._demonstrations: dict[tuple[str, str], AsyncResult[Protocol]] = {}
        self._commands_to_show: Iterator[float] = iter(())
        # Its thread does not keep the program from quitting in the middle of a search.
        self._pool = ThreadPool(1)
        if start is None or target is None:
            self.draw_transition()
        else:
            self.start, self.target = start, target
            self.restart()

    def draw_transition(self) -> None:
        """Move on to a random transition."""
        self.env.reset()
        self.start = self._bits
        self.target = self.env.target
        self.phase = Phase.READY

    @property
    def _bits(self) -> str:
        return state_of(self.env.deformations[: self.env.chain.n])

    def restart(self) -> None:
        """Put the chain back at rest in the start."""
        self.env.reset(options={"start": self.start, "target": self.target})
        self.phase = Phase.READY

    def watch(self) -> None:
        """Have the controller write the transition, in a thread so that the window responds."""
        self.restart()
        transition = self.start, self.target
        if transition not in self._demonstrations:
            search = self._pool.apply_async(self.controller.write, transition)
            self._demonstrations[transition] = search
        self.phase = Phase.PLANNING

    def advance(self, action: float | None) -> None:
        """Go on by one control step. `action` is that of the keys, or None if none is down."""
        if self.phase is Phase.READY and action is not None:
            self.phase = Phase.PLAYING
        if self.phase is Phase.PLAYING:
            self._step_for_person(action)
        elif self.phase is Phase.WATCHING:
            self._step_for_controller()
        elif self.phase is Phase.PLANNING and self._demonstration.ready():
            self._commands_to_show = iter(self._demonstration.get().commands)
            self.phase = Phase.WATCHING

    @property
    def _demonstration(self) -> "AsyncResult[Protocol]":
        return self._demonstrations[self.start, self.target]

    def _step_for_person(self, action: float | None) -> None:
        if action is None:
            action = self._braking_action()
        _, _, terminated, _, info = self.env.step(action)
        batch = self.env.batch
        if terminated or has_diverged(batch, 0):
            holds = info["is_success"] and not has_diverged(batch, 0)
            self._finish(PERSON, holds=holds, within_limits=holds, steps=steps_taken(batch, 0))

    def _braking_action(self) -> float:
        """Return the action that stops a stage, which would otherwise coast. A force is just 0."""
        chain = self.env.chain
        state = np.concatenate([self.env.deformations, self.env.velocities])
        return chain.model.drive.braking(state, chain.dt) / chain.max_command

    def _step_for_controller(self) -> None:
        command = next(self._commands_to_show, None)
        if command is not None:
            self.env.step(command / self.env.chain.max_command)
            return
        protocol = self._demonstration.get()
        self._finish(protocol.method, protocol.holds, protocol.within_limits, protocol.steps)

    def _finish(self, player: str, holds: bool, within_limits: bool, steps: int) -> None:
        self.attempts.append(Attempt(self.start, self.target, player, holds, within_limits, steps))
        self.phase = Phase.OVER

    @property
    def status(self) -> str:
        """A line that tells the person what is happening."""
        if self.phase is Phase.OVER:
            return str(self.attempts[-1])
        method = self.controller.method
        if self._bits == self.target:
            advice = "the bits are right. Now stop every mass over its ▲."
        else:
            advice = f"flip the springs until their bits read {self.target}."
        messages = {
            Phase.READY: "push with ← and →, and bring every mass to rest over its ▲.",
            Phase.PLAYING: advice,
            Phase.PLANNING: f"the {method} is working it out...",
            Phase.WATCHING: f"the {method} is pushing.",
        }
        return f"{self.start} → {self.target}: {messages[self.phase]}"

    def frame(self) -> Frame:
        """Return the picture of the chain, as (height, width, 3)."""
        frame = self.env.render()
        assert frame is not None
        return frame
