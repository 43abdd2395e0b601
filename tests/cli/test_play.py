"""Playing by hand: the rules, the keys, and the real window on a virtual screen."""

import json
import os
import shutil
import subprocess
import sys
import time

import gymnasium
import numpy as np
import pygame
import pytest
from rig_tools import EXAMPLES

from gym_bistable import Chain, load_chain
from gym_bistable.api.controller import Controller
from gym_bistable.cli.game import Game, Phase

PATIENCE = 120  # seconds, in which a busy machine can compile


def advance_until_over(game, action=None):
    deadline = time.monotonic() + PATIENCE
    while game.phase is not Phase.OVER:
        assert time.monotonic() < deadline, game.status
        game.advance(action)
    return game.attempts[-1]


def test_a_person_writes_a_state_and_then_watches_the_agent():
    controller = Controller.pick(Chain())
    game = Game(controller, "000", "111")
    game.advance(None)
    assert game.phase is Phase.READY
    for _ in range(30):
        game.advance(1.0)
    own = advance_until_over(game)
    assert (own.player, own.holds) == ("you", True)
    assert game.status == f"000 → 111: you wrote it in {own.steps} steps."

    game.watch()
    shown, protocol = advance_until_over(game), controller.write("000", "111")
    assert (shown.player, shown.holds, shown.steps) == ("agent", True, protocol.steps)
    np.testing.assert_allclose(game.env.deformations, protocol.states[-1, :3], atol=1e-9)

    game.draw_transition()
    assert game.start != game.target
    np.testing.assert_allclose(game.env.deformations, Chain().rest(game.start))


def test_a_stage_stops_when_the_keys_are_released_and_a_breach_ends_the_attempt():
    game = Game(Controller.pick(load_chain(EXAMPLES / "shells.toml")), "000", "111")
    game.advance(0.25)
    assert game.env.velocities[-1] > 0
    game.advance(None)
    assert game.env.velocities[-1] == pytest.approx(0, abs=1e-12)
    attempt = advance_until_over(game, -1.0)
    assert (attempt.holds, attempt.within_limits) == (False, False)
    assert "you broke a limit" in game.status


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("000 111", "needs a display"),  # the tests run with SDL's dummy driver
        ("000", "both START and TARGET"),
        ("010 010", "two different states"),
        ("010 11", "2 bits"),
    ],
)
def test_what_cannot_be_played_is_refused(refused, arguments, cause):
    refused(f"play {arguments}", cause)


@pytest.mark.parametrize("env_id", ["BistableChain-v0", "BistableShells-v1"])
def test_gymnasiums_own_play_finds_the_keys(env_id, monkeypatch):
    monkeypatch.setattr("matplotlib.use", lambda backend: None)  # its import asks for Tk
    from gymnasium.utils.play import play

    events = [
        pygame.event.Event(pygame.KEYDOWN, key=pygame.K_RIGHT),
        pygame.event.Event(pygame.KEYDOWN, key=pygame.K_LSHIFT),
        pygame.event.Event(pygame.QUIT),
    ]
    actions = []

    def note_and_press(before, after, action, *outcome):
        actions.append(np.asarray(action).item())
        pygame.event.post(events.pop(0))

    play(gymnasium.make(env_id, render_mode="rgb_array"), callback=note_and_press)
    assert actions == [0.0, 1.0, 0.25]


@pytest.fixture
def virtual_screen():
    """The environment variables of a program that is to run on a new virtual screen."""
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        pytest.skip("real key presses need Xvfb and xdotool: apt-get install xvfb xdotool")
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-screen", "0"]
    with subprocess.Popen([*command, "800x312x24"], stdout=subprocess.PIPE, text=True) as server:
        try:
            display = server.stdout.readline().strip()
            assert display, "Xvfb did not start"
            yield os.environ | {"DISPLAY": f":{display}", "SDL_VIDEODRIVER": "x11"}
        finally:
            server.terminate()


@pytest.mark.slow
def test_real_key_presses_drive_the_window(virtual_screen):
    def xdotool(*arguments):
        options = {"env": virtual_screen, "timeout": PATIENCE, "encoding": "utf-8"}
        return subprocess.run(["xdotool", *arguments], capture_output=True, **options).stdout

    def window():
        """The window fills the screen, and so lies under the pointer."""
        return xdotool("getmouselocation").split("window:")[1].strip()

    def wait_for_title(words):
        deadline = time.monotonic() + PATIENCE
        while words not in xdotool("getwindowname", window()):
            assert process.poll() is None, "the window has closed"
            assert time.monotonic() < deadline, f"the title never said {words!r}"
            time.sleep(0.2)

    command = [sys.executable, "-m", "gym_bistable", "play", "000", "111", "--json"]
    with subprocess.Popen(command, env=virtual_screen, stdout=subprocess.PIPE) as process:
        try:
            wait_for_title("push with")
            xdotool("windowfocus", "--sync", window())
            xdotool("keydown", "Right")
            wait_for_title("the bits are right")
            xdotool("keyup", "Right", "key", "a")
            wait_for_title("the agent wrote it")
            xdotool("key", "r")
            wait_for_title("push with")
            xdotool("key", "Escape")
            output, _ = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert process.returncode == 0
    (shown,) = json.loads(output)["attempts"]
    assert (shown["player"], shown["holds"]) == ("agent", True)
