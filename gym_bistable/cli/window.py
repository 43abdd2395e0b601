"""The window of `play`, and its keys.

Gymnasium's own `play` does not serve: it shows no text, misses a short tap, and begins another
episode in the very frame in which one is won.
"""

import pygame
from matplotlib.font_manager import findfont

from gym_bistable.cli.game import Game
from gym_bistable.common.errors import InputError
from gym_bistable.envs.rendering import keys_to_action

# Real time for the paper's chain. A rig's control step suits its own motion, so the pace is alike.
STEPS_PER_SECOND = 10

_TEXT_HEIGHT = 72  # pixels, below the chain
_MARGIN = 16
_DRIVERS_WITHOUT_DISPLAY = ("dummy", "offscreen")


class Window:
    """Shows a game, and passes it the keys.

    Raises:
        InputError: If there is no display.
    """

    def __init__(self) -> None:
        _connect_to_display()
        pygame.font.init()
        font_file = findfont("DejaVu Sans")  # Matplotlib ships it, and it has the arrows
        self._status_font = pygame.font.Font(font_file, 18)
        self._help_font = pygame.font.Font(font_file, 14)
        self._actions = keys_to_action()
        self._driving_keys = {key for keys in self._actions for key in keys}
        self._held_keys: set[int] = set()
        self._is_open = True

    def run(self, game: Game) -> None:
        """Play until the person quits."""
        try:
            height, width, _ = game.frame().shape
            surface = pygame.display.set_mode((width, height + _TEXT_HEIGHT))
            clock = pygame.time.Clock()
            while self._is_open:
                self._draw(surface, game)
                clock.tick(STEPS_PER_SECOND)
                keys = self._handle_events(game)
                action = self._actions.get(tuple(sorted(keys & self._driving_keys)))
                game.advance(None if action is None else action.item())
        finally:
            pygame.quit()

    def _handle_events(self, game: Game) -> set[int]:
        """Obey the commands, and return the keys that are down or were tapped since last time."""
        commands = {
            pygame.K_a: game.watch,
            pygame.K_r: game.restart,
            pygame.K_n: game.draw_transition,
            pygame.K_ESCAPE: self._close,
        }
        tapped_keys = set()
        for event in pygame.event.get():
            if event.type == pygame.QUIT:
                self._close()
            elif event.type == pygame.KEYUP:
                self._held_keys.discard(event.key)
            elif event.type == pygame.KEYDOWN and event.key in commands:
                commands[event.key]()
            elif event.type == pygame.KEYDOWN:
                tapped_keys |= self._held_keys - {pygame.K_LEFT, pygame.K_RIGHT}  # such as Shift
                tapped_keys.add(event.key)
                self._held_keys.add(event.key)
        return self._held_keys | tapped_keys

    def _close(self) -> None:
        self._is_open = False

    def _draw(self, surface: pygame.Surface, game: Game) -> None:
        frame = game.frame()
        top = frame.shape[0]
        help_line = (
            f"← → push     Shift: gently     A: watch the {game.controller.method}     "
            "R: try again     N: new transition     Esc: quit"
        )
        surface.fill("white")
        surface.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        surface.blit(self._status_font.render(game.status, True, "black"), (_MARGIN, top + 8))
        surface.blit(self._help_font.render(help_line, True, "gray35"), (_MARGIN, top + 42))
        pygame.display.set_caption(f"gym-bistable, {game.status}")
        pygame.display.flip()


def _connect_to_display() -> None:
    message = (
        "play needs a display, and found none. Run it on a desktop, or over ssh -X. To watch "
        "without one: gym-bistable write 111 010 --gif write.gif"
    )
    try:
        pygame.display.init()
    except pygame.error as error:
        raise InputError(message) from error
    if pygame.display.get_driver() in _DRIVERS_WITHOUT_DISPLAY:
        raise InputError(message)
