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
from gym_bistable.cli.status import INTERRUPTED, STATUS, obey_interrupts
from gym_bistable.common.errors import InputError

BAD_INPUT = 2


class _Commands(click.Group):
    """Refuses an option that is given two values, where Click would keep the last in silence."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        parameters = [copy.copy(x) for x in command.params] if command else []
        single = [x for x in parameters if isinstance(x, click.Option) and not x.multiple]
        for option in single:
            option.multiple = True
        collecting = click.Command(name, params=parameters)
        given, _, _ = collecting.make_parser(click.Context(collecting, ctx)).parse_args(list(rest))
        for option in single:
            if len(set(given.get(option.name or "", ()))) > 1:
                flags = " or ".join([*option.opts, *option.secondary_opts])
                raise click.UsageError(f"{flags} is given more than once: give it one value")
        return name, command, rest


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(gym_bistable.__version__, prog_name="gym-bistable")
def cli() -> None:
    """Write bits into a chain of bistable springs, by pushing on one end.

    Exit status: 0 done; 1 a state was not written, or not held; 2 bad input.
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
    """Each command returns whether it did all that was asked."""
    if arguments is None:  # the process is ours
        obey_interrupts()
    try:
        with plain_streams(), STATUS.shown():
            outcome = cli.main(arguments, "gym-bistable", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        _leave(error.format_message(), BAD_INPUT)
    except click.ClickException as error:
        _leave(f"Error: {error.format_message()}", BAD_INPUT)
    except InputError as error:
        _leave(f"Error: {error}", BAD_INPUT)
    except ChildProcessError as error:
        _leave(f"Error: {error}", 1)
    except OSError as error:  # a full disk, say
        where = f": {error.filename}" if error.filename else ""
        _leave(f"Error: {error.strerror or error}{where}", BAD_INPUT)
    except SystemError as error:  # which is how Numba passes on a Ctrl-C
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if not isinstance(cause, KeyboardInterrupt):
            raise
        _leave("Interrupted.", INTERRUPTED)
    except click.Abort as abort:
        if isinstance(abort.__cause__, EOFError):  # Click takes any of these for a Ctrl-D
            _leave(
                f"Error: a file ends too early, and may be damaged: {abort.__cause__}", BAD_INPUT
            )
        _leave("Interrupted.", INTERRUPTED)
    sys.exit(1 if outcome is False else 0)


def _leave(message: str, status: int) -> NoReturn:
    note(message)
    sys.exit(status)
