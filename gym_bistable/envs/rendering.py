"""Frames of an environment, and the keys that drive it. Nothing heavy loads before it is needed."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.envs.batch import Batch
from gym_bistable.envs.info import last_command, steps_taken
from gym_bistable.physics.chain import Chain, is_paper_model

if TYPE_CHECKING:
    import pygame

    from gym_bistable.plots.scene import Scene

Frame = NDArray[np.uint8]

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 10}
MAX_RIG_FRAME_RATE = 30.0  # a rig is too quick to watch in real time
GENTLE_ACTION = 0.25  # of an arrow key with Shift


def frame_rate(chain: Chain) -> float:
    """Return the frames per second that show the chain in real time, or a rig in slow motion."""
    if is_paper_model(chain):
        return 1 / chain.dt
    return min(1 / chain.dt, MAX_RIG_FRAME_RATE)


def metadata_of(chain: Chain) -> dict[str, Any]:
    """Return Gymnasium's `metadata`, whose `play` accepts only a whole frame rate."""
    return {**METADATA, "render_fps": max(1, round(frame_rate(chain)))}


def keys_to_action() -> dict[tuple[int, ...], NDArray[np.float32]]:
    """Return the action of each combination of pygame's key codes, which are in rising order."""
    import pygame

    actions: dict[tuple[int, ...], NDArray[np.float32]] = {}
    for arrow, direction in ((pygame.K_LEFT, -1.0), (pygame.K_RIGHT, 1.0)):
        actions[(arrow,)] = np.array([direction], np.float32)
        for shift in (pygame.K_LSHIFT, pygame.K_RSHIFT):
            actions[(arrow, shift)] = np.array([GENTLE_ACTION * direction], np.float32)
    return actions


class Screen:
    """Draws the copies of a batch in one render mode."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None and mode not in METADATA["render_modes"]:
            raise InputError(f"render_mode must be 'human', 'rgb_array' or None, not {mode!r}")
        self.mode = mode
        self._scene: Scene | None = None
        self._window: tuple[pygame.Surface, pygame.time.Clock] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the mode, so that a copy opens its own window."""
        return Screen, (self.mode,)

    def show(self, batch: Batch, index: int) -> Frame | None:
        """Return the frame (height, width, 3) of one copy, or show it in the window."""
        if self.mode is None:
            return None
        from gym_bistable.plots.scene import Scene

        chain = batch.chain_of(index)
        if self._scene is None or chain != self._scene.chain:
            self._scene = Scene(chain)
        steps = steps_taken(batch, index)
        command = last_command(batch, index) if steps else 0.0
        states = batch.episodes.states[None, :, index]
        frame = self._scene.frame(states, batch.target(index), command, steps * chain.dt)
        if self.mode == "rgb_array":
            return frame
        self._display(frame, frame_rate(chain))
        return None

    def _display(self, frame: Frame, rate: float) -> None:
        import pygame

        if self._window is None:
            height, width, _ = frame.shape
            pygame.display.init()
            pygame.display.set_caption("gym-bistable")
            self._window = pygame.display.set_mode((width, height)), pygame.time.Clock()
        surface, clock = self._window
        pygame.surfarray.blit_array(surface, frame.swapaxes(0, 1))
        pygame.event.pump()
        clock.tick(rate)
        pygame.display.flip()

    def close(self) -> None:
        """Close the window, if one is open."""
        if self._window is not None:
            import pygame

            pygame.display.quit()
        self._scene = None
        self._window = None
