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
Decorator = Callable[[Command], Command]

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


@dataclass(frozen=True)
class ChainChoice:
    """The values of `--chain`, `--springs`, `--eta` and `--max-steps`, or None if not given."""

    file: str | None
    springs: int | None
    eta: float | None
    max_steps: int | None = None

    def build_chain(self, default: Chain | None = None) -> Chain:
        """Return the chain that the options describe.

        They modify `default`. With a chain file or no `default`, they modify the paper's chain.
        """
        chain = Chain() if self.file or default is None else default
        if self.springs is not None:
            built_in = Chain.standard(self.springs)
            chain = chain.replace(delta0=built_in.delta0, delta1=built_in.delta1, lengths=None)
        if self.file is not None:
            chain = load_chain(self.file, chain)
            if self.springs not in (None, chain.n):
                raise InputError(
                    f"{self.file} has {chain.n} springs, but --springs is {self.springs}: "
                    "leave --springs out"
                )
        flags = {"eta": self.eta, "max_steps": self.max_steps}
        given = {key: value for key, value in flags.items() if value is not None}
        return chain.replace(**given) if given else chain


def combine_options(*decorators: Decorator) -> Decorator:
    """Combine several options' decorators into one. The help lists them in the order given."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON object, and nothing else."
)
errors_option = click.option(
    "--errors",
    metavar="A,B",
    help="Give the trials only these kinds of random error, such as mass,scale. The report of any "
    "trials lists the kinds that they had.",
)
scale_option = click.option(
    "--scale",
    metavar="S",
    help="The device's gain, for a waveform in the device's own unit: such as \"10 mm/V\", or "
    '"10 m/s^2/V" if the waveform sets an acceleration.',
)


def table_options(first: str, second: str) -> Decorator:
    """Add `--columns`, `--units` and `--sheet`, for a table of the quantities `first`, `second`."""
    return combine_options(
        click.option(
            "--columns",
            metavar="A,B",
            help=f"Which columns contain {first} and {second}, by heading or by number from 1. "
            f"You can also name just one, as in {second}=3.",
        ),
        click.option(
            "--units",
            metavar="A,B",
            help="The units of those columns, listed in the same way. A unit may have a factor, "
            "as in 0.5mm.",
        ),
        click.option("--sheet", metavar="NAME", help="Which sheet of a workbook to read."),
    )


def common_options(command: Command) -> Command:
    """Add the options that choose a chain, and `--json`.

    The command receives them as `choice` (a `ChainChoice`) and `as_json`.
    """

    @click.option("--chain", "file", metavar="FILE", help="A TOML file that describes the chain.")
    @click.option(
        "--springs", type=int, metavar="N", help="Use the first N built-in springs, from 1 to 8."
    )
    @click.option("--eta", type=float, metavar="X", help="The damping, in kg/s.")
    @click.option(
        "--max-steps",
        type=int,
        metavar="N",
        help="The most control steps that writing one state may take.",
    )
    @json_option
    @functools.wraps(command)
    def with_chain_choice(
        file: str | None,
        springs: int | None,
        eta: float | None,
        max_steps: int | None,
        **other_options: Any,
    ) -> Any:
        choice = ChainChoice(file=file, springs=springs, eta=eta, max_steps=max_steps)
        return command(choice=choice, **other_options)

    return with_chain_choice


_NOISE_FIELDS = (
    "position_noise",
    "velocity_noise",
    "force_noise",
    "spread",
    "delay",
    "positions_only",
)


def noise_options(command: Command) -> Command:
    """Add the options for noise and imperfect sensors.

    The command receives `noise`, a dict of those fields of `Noise` that the user set.
    """

    @click.option(
        "--position-noise",
        type=float,
        metavar="M",
        help="Standard deviation of measured positions, in m.",
    )
    @click.option(
        "--velocity-noise",
        type=float,
        metavar="M/S",
        help="Standard deviation of measured velocities, in m/s.",
    )
    @click.option(
        "--force-noise",
        type=float,
        metavar="SHARE",
        help="Standard deviation of the force, as a share of its limit (0.1 is 10%).",
    )
    @click.option(
        "--spread",
        type=float,
        metavar="SHARE",
        help="Largest relative error of each of the chain's parameters (0.1 is 10%).",
    )
    @click.option(
        "--delay", type=int, metavar="N", help="Every sensor reading is N control steps late."
    )
    @click.option(
        "--positions-only",
        is_flag=True,
        default=None,
        help="The sensors measure no velocities, so the agent estimates them.",
    )
    @functools.wraps(command)
    def with_noise(**options: Any) -> Any:
        noise = {}
        for name in _NOISE_FIELDS:
            value = options.pop(name)
            if value is not None:
                noise[name] = value
        return command(noise=noise, **options)

    return with_noise


def output_file(
    name: str, text: str, suffixes: tuple[str, ...] = (), kind: Kind = PICTURE
) -> Decorator:
    """Add the option `name`, with the help `text`, for a file that the command will write.

    The path is checked before any work begins. It must end in one of `suffixes`, if those are
    given, and an existing file there must be of this `kind`.
    """

    def check(context: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
        if path is None:
            return None
        if suffixes and path.suffix.lower() not in suffixes:
            raise click.BadParameter(f"{path} must end in one of {', '.join(suffixes)}")
        nearest_existing = next(parent for parent in path.absolute().parents if parent.exists())
        if not nearest_existing.is_dir():
            raise click.BadParameter(f"{nearest_existing} is not a folder")
        check_output(path, kind)
        return path

    writable_file = click.Path(dir_okay=False, writable=True, path_type=Path)
    return click.option(name, type=writable_file, metavar="FILE", help=text, callback=check)


def command_line() -> str:
    """Return the running command as the user could type it again."""
    return shlex.join(["gym-bistable", *sys.argv[1:]])
