"""`play`: push the chain by hand."""

import os

import click

from gym_bistable.cli.display import report
from gym_bistable.cli.options import ChainChoice, common_options
from gym_bistable.cli.policies import PolicyChoice, policy_options
from gym_bistable.common.errors import InputError


@click.command()
@click.argument("start", required=False)
@click.argument("target", required=False)
@policy_options
@common_options
def play(
    start: str | None, target: str | None, choice: ChainChoice, policy: PolicyChoice, as_json: bool
) -> None:
    """Push the chain with the arrow keys, then watch an agent do it.

    Bring the chain from state START to rest in state TARGET, as in: gym-bistable play 000 111.
    Without them, the transition is drawn at random.

    \b
    Left, Right  push, and gently with Shift
    A            watch the agent, or the planner if no agent fits the chain
    R            try again
    N            draw a new transition
    Esc          quit
    """  # noqa: D301  (Click needs the real backspace character)
    if start is not None and target is None:
        raise InputError("give both START and TARGET, or neither")
    if start is not None and start == target:
        raise InputError(f"START and TARGET are both {start}: choose two different states")

    os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")  # standard output is the result's
    from gym_bistable.api.controller import Controller, default_chain
    from gym_bistable.cli.game import Game
    from gym_bistable.cli.window import Window
    from gym_bistable.control.agent_file import find_shipped

    agent = policy.load()
    chain = choice.build_chain(agent.chain if agent else default_chain(start or "000"))
    controller = Controller.pick(chain, agent or find_shipped(chain))
    game = Game(controller, start, target)
    Window().run(game)

    attempts = [attempt.to_dict() for attempt in game.attempts]
    lines = [str(attempt) for attempt in game.attempts]
    report(as_json, {"attempts": attempts}, lines or ["No attempt was finished."])
