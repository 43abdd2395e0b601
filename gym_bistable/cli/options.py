"""Options that several commands share."""

import functools
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from gym_bistable.common.errors import InputError
from gym_bistable.descriptions.chain_file import load_chain
from gym_bistable.files.guard import PICTURE, Kind, check_output
from gym_bistable.physics.chain import Chain

Command = Callable[..., Any]

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


@dataclass(frozen=True)
class ChainChoice:
    """What `--chain`, `--springs`, `--eta` and `--max-steps` say."""

    file: str | None
    springs: int | None
    eta: float | None
    max_steps: int | None = None

    def over(self, default: Chain | None = None) -> Chain:
        """The chosen chain. `default` supplies what no option or file does."""
        chain = Chain() if self.file or default is None else default
        if self.springs is not None:
            table = Chain.standard(self.springs)
            chain = chain.replace(delta0=table.delta0, delta1=table.delta1, lengths=None)
        if self.file is not None:
            chain = load_chain(self.file, chain)
            if self.springs not in (None, chain.n):
                raise InputError(
                    f"{self.file} has {chain.n} springs, but --springs is {self.springs}"
                )
        flags = {"eta": self.eta, "max_steps": self.max_steps}
        given = {key: value for key, value in flags.items() if value is not None}
        return chain.replace(**given) if given else chain


def stack(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several decorators as one, listed as the help will show them."""
    return lambda command: functools.reduce(lambda x, option: option(x), reversed(options), command)


json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else."
)
errors_option = click.option(
    "--errors",
    metavar="A,B",
    help="Draw only these errors in trials, such as mass,scale. Trials list those that they drew.",
)
scale_option = click.option(
    "--scale",
    metavar="S",
    help='A waveform in the device\'s own unit, as in "10 mm/V", '
    'or of accelerations, as in "10 m/s^2/V".',
)


def table_options(first: str, second: str) -> Callable[[Command], Command]:
    """Gives a command that reads a table `columns`, `units` and `sheet`."""
    return stack(
        click.option(
            "--columns",
            metavar="A,B",
            help=f"The columns of {first} and {second}, by heading or by number from 1. "
            f"Or by key: {second}=3.",
        ),
        click.option(
            "--units",
            metavar="A,B",
            help="Their units, in the same way. A number before one is a scale, as in 0.5mm.",
        ),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    )


def common_options(command: Command) -> Command:
    """Gives the command `choice`, a `ChainChoice`, and `as_json`."""

    @stack(
        click.option("--chain", "file", metavar="FILE", help="A chain file (TOML)."),
        click.option(
            "--springs", type=int, metavar="N", help="The first N built-in springs, 1 to 8."
        ),
        click.option("--eta", type=float, metavar="X", help="The damping, in kg/s."),
        click.option(
            "--max-steps", type=int, metavar="N", help="The steps that one write may take."
        ),
        json_option,
    )
    @functools.wraps(command)
    def wrapped(file: str | None, springs: int | None, eta: float | None, **rest: Any) -> Any:
        choice = ChainChoice(file, springs, eta, rest.pop("max_steps"))
        return command(choice=choice, **rest)

    return wrapped


_NOISE = {
    "position_noise": ("M", "Standard deviation of measured positions, in m."),
    "velocity_noise": ("M/S", "Standard deviation of measured velocities, in m/s."),
    "force_noise": ("SHARE", "Standard deviation of the force, as a share of the limit."),
    "spread": ("SHARE", "Largest relative error of each of the chain's parameters."),
}
_SENSORS = (
    click.option("--delay", type=int, metavar="N", help="Every reading is N control steps late."),
    click.option(
        "--positions-only",
        is_flag=True,
        default=None,
        help="Sensors give no velocities, and the agent estimates them.",
    ),
)


def noise_options(command: Command) -> Command:
    """Gives the command `noise`: those of `Noise`'s fields that the user set."""

    @stack(
        *(
            click.option(f"--{name.replace('_', '-')}", type=float, metavar=unit, help=text)
            for name, (unit, text) in _NOISE.items()
        ),
        *_SENSORS,
    )
    @functools.wraps(command)
    def wrapped(**rest: Any) -> Any:
        names = *_NOISE, "delay", "positions_only"
        noise = {name: value for name in names if (value := rest.pop(name)) is not None}
        return command(noise=noise, **rest)

    return wrapped


def output_file(
    name: str, text: str, suffixes: tuple[str, ...] = (), kind: Kind = PICTURE
) -> Callable[[Command], Command]:
    """An option for a file to write, checked before the work begins."""

    def check(context: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
        if path is not None:
            if suffixes and path.suffix.lower() not in suffixes:
                raise click.BadParameter(f"{path} must end in one of {', '.join(suffixes)}")
            if not (parent := next(x for x in path.absolute().parents if x.exists())).is_dir():
                raise click.BadParameter(f"{parent} is not a folder")
            check_output(path, kind)
        return path

    file = click.Path(dir_okay=False, writable=True, path_type=Path)
    return click.option(name, type=file, metavar="FILE", help=text, callback=check)


def command_line() -> str:
    return shlex.join(["gym-bistable", *sys.argv[1:]])
