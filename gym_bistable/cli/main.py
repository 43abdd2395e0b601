"""The `gym-bistable` command, and its exit status."""

import copy
import sys
from typing import NoReturn

import click

import gym_bistable
from gym_bistable.cli import (
    benchmark,
    export,
    figures,
    fit,
    graph,
    learning,
    play,
    replay,
    spring,
    sweep,
    tune,
    writing,
)
from gym_bistable.cli.display import note, plain_streams
from gym_bistable.cli.status import INTERRUPTED, STATUS, exit_on_interrupt
from gym_bistable.common.errors import InputError

# Exit statuses.
DONE = 0
FAILED = 1
BAD_INPUT = 2


class _StrictGroup(click.Group):
    """Refuses an option that is given two values, where Click would keep the last in silence."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, command_args = super().resolve_command(ctx, args)
        if command is not None:
            _refuse_repeated_options(command, command_args, ctx)
        return name, command, command_args


def _refuse_repeated_options(
    command: click.Command, args: list[str], parent: click.Context
) -> None:
    """Parse `args` with a copy of `command` whose options keep every value that they are given."""
    parameters = [copy.copy(parameter) for parameter in command.params]
    single_valued = [
        parameter
        for parameter in parameters
        if isinstance(parameter, click.Option) and not parameter.multiple
    ]
    for option in single_valued:
        option.multiple = True
    collector = click.Command(command.name, params=parameters)
    parser = collector.make_parser(click.Context(collector, parent))
    values_by_name, _, _ = parser.parse_args(list(args))

    for option in single_valued:
        values = values_by_name.get(option.name or "", ())
        if len(set(values)) > 1:
            flags = " or ".join([*option.opts, *option.secondary_opts])
            raise click.UsageError(f"{flags} is given more than once: give it one value")


@click.group(
    cls=_StrictGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(gym_bistable.__version__, prog_name="gym-bistable")
def cli() -> None:
    """Write bits into a chain of bistable springs, by pushing on one end.

    Each spring has two stable lengths, 0 and 1, so a state of the chain is a string of bits. To
    find the forces that take three springs from 111 to 001, try: gym-bistable write 111 001

    The exit status is 0 on success, 1 if a state was not written or did not persist, and 2 for bad
    input. Every command has its own --help.
    """


for command in (
    writing.write,
    play.play,
    export.export,
    writing.evaluate,
    benchmark.benchmark,
    replay.replay,
    sweep.sweep,
    spring.spring,
    fit.fit,
    graph.graph,
    learning.train,
    learning.transfer,
    tune.tune,
    figures.figure,
):
    cli.add_command(command)


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run the command in `arguments`, or else in `sys.argv`, and exit with its status.

    A command returns False if it could not do all that was asked.
    """
    owns_process = arguments is None
    if owns_process:
        exit_on_interrupt()
    try:
        with plain_streams(), STATUS.shown():
            outcome = cli.main(arguments, prog_name="gym-bistable", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        _exit_with(error.format_message(), BAD_INPUT)
    except click.ClickException as error:
        _exit_with(f"Error: {error.format_message()}", BAD_INPUT)
    except InputError as error:
        _exit_with(f"Error: {error}", BAD_INPUT)
    except ChildProcessError as error:
        _exit_with(f"Error: {error}", FAILED)
    except OSError as error:  # such as a full disk
        where = f": {error.filename}" if error.filename else ""
        _exit_with(f"Error: {error.strerror or error}{where}", BAD_INPUT)
    except SystemError as error:
        if not _is_wrapped_interrupt(error):
            raise
        _exit_with("Interrupted.", INTERRUPTED)
    except click.Abort as abort:
        cause = abort.__cause__
        if isinstance(cause, EOFError):  # Click mistakes every EOFError for a Ctrl-D
            _exit_with(f"Error: a file ends too early, and may be damaged: {cause}", BAD_INPUT)
        _exit_with("Interrupted.", INTERRUPTED)
    sys.exit(FAILED if outcome is False else DONE)


def _is_wrapped_interrupt(error: SystemError) -> bool:
    """Return whether `error` is a Ctrl-C that Numba has wrapped in one or more `SystemError`s."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    return isinstance(cause, KeyboardInterrupt)


def _exit_with(message: str, status: int) -> NoReturn:
    note(message)
    sys.exit(status)
