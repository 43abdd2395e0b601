"""`write` and `evaluate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gym_bistable.cli import remarks
from gym_bistable.cli.display import draw, note, report, show_progress_of
from gym_bistable.cli.options import (
    PICTURES,
    ChainChoice,
    combine_options,
    common_options,
    errors_option,
    noise_options,
    output_file,
    scale_option,
)
from gym_bistable.cli.policies import PolicyChoice, policy_options
from gym_bistable.common.errors import InputError, whole
from gym_bistable.common.progress import Progress
from gym_bistable.files.guard import PROTOCOL
from gym_bistable.physics.chain import TASK_SETTINGS, Chain
from gym_bistable.physics.losses import describe_losses

if TYPE_CHECKING:
    from gym_bistable.api.controller import Controller
    from gym_bistable.control.bench import Reliability
    from gym_bistable.control.protocol import Protocol

_LISTED = 10  # failures that `evaluate` names
_INSPECTED = 1000  # protocols in which it looks for crossings

_controller_options = combine_options(
    policy_options,
    click.option(
        "--method",
        type=click.Choice(["planner", "agent", "sturdy"], case_sensitive=False),
        help="The shortest plan, the shipped agent, or a robust plan. "
        "By default a shipped agent that fits, or else the planner. `write` gives a stage sturdy.",
    ),
    click.option("--seed", type=int, default=0, help="For the planner, the sample and the trials."),
    click.option("--effort", type=float, default=1.0, metavar="X", help="Search X times as long."),
    click.option(
        "--time-limit",
        type=float,
        metavar="S",
        help="End each search after S seconds, at its best.",
    ),
    click.option(
        "--trials",
        type=int,
        metavar="N",
        help="Also try each transition N times on a noisy bench: by default 1 mm, 2 mm/s, 2% of "
        "the force limit, and parameters off by up to 5%, or by a fitted chain's errors.",
    ),
    noise_options,
    errors_option,
    common_options,
)


def _controller(
    choice: ChainChoice,
    policy: PolicyChoice,
    trials: int | None,
    noise: dict[str, Any],
    errors: str | None,
    start: str = "000",
    saves_waveform: bool = False,
    **search: Any,
) -> "Controller":
    """Return the controller that the options ask for, and refuse any that cannot be used."""
    from gym_bistable.api.controller import Controller, default_chain
    from gym_bistable.control.bench import MAX_TRIALS, usual_noise
    from gym_bistable.policies.policy import Policy
    from gym_bistable.simulation.errors import ErrorModel

    if trials is not None:
        whole("--trials", trials, 1, MAX_TRIALS)
    loaded = policy.load()
    chain = choice.build_chain(loaded.chain if loaded else default_chain(start))
    if trials is not None and isinstance(loaded, Policy):
        raise InputError("--trials takes this package's own agents and planners, and no other")
    bench = usual_noise(chain, errors, **noise)
    controller = Controller.pick(chain, loaded, noise=bench, **search)

    uses_noise = trials is not None or controller.method == "sturdy" or saves_waveform
    if (noise or errors is not None) and not uses_noise:
        raise InputError("noise has an effect only with --trials N or --method sturdy")
    if bench.needs_estimate and controller.agent is None:
        raise InputError("--delay and --positions-only are for an agent: a planner reads no sensor")
    if errors is not None:
        is_closed_loop = controller.agent is not None and not saves_waveform
        ErrorModel(controller.chain, bench, is_closed_loop)  # refuses a name that it does not draw
    return controller


def _trials(
    controller: "Controller", protocols: Sequence["Protocol"], trials: int, progress: Progress
) -> "Reliability":
    """Try the protocols: in closed loop if an agent wrote them."""
    from gym_bistable.control.bench import bench_test
    from gym_bistable.policies.policy import Policy

    agent = controller.agent if protocols[0].method == "agent" else None
    assert not isinstance(agent, Policy)
    return bench_test(protocols, trials, controller.noise, agent, controller.seed, progress)


@dataclass
class _Outcome:
    """What `write` found out about its protocol.

    Attributes:
        trials: Those that `--trials` asked for, unless the waveform's own stand for them.
        waveform_trials: Those of the very samples that are to be saved.
        withheld: Why the waveform must not be saved. Empty if it may be.
        advice: What to do about a protocol that was not found, or that does not hold.
    """

    protocol: "Protocol"
    trials: "Reliability | None" = None
    waveform_trials: "Reliability | None" = None
    withheld: str = ""
    advice: str = ""

    @property
    def benches(self) -> list["Reliability"]:
        """The results of the trials that were run: first `trials`, and then `waveform_trials`."""
        return [bench for bench in (self.trials, self.waveform_trials) if bench is not None]


@click.command()
@click.argument("start")
@click.argument("target")
@output_file("--csv", "Save the protocol.", kind=PROTOCOL)
@click.option("--rate", metavar="HZ", help="Save it as a waveform, sampled evenly at this rate.")
@scale_option
@output_file("--plot", "Draw the drive and each spring's deformation.", PICTURES)
@output_file("--gif", "Animate the chain.", (".gif",))
@_controller_options
def write(
    start: str,
    target: str,
    csv: Path | None,
    rate: str | None,
    scale: str | None,
    plot: Path | None,
    gif: Path | None,
    as_json: bool,
    **options: Any,
) -> bool:
    """Find a protocol from state START to state TARGET.

    A state is a string of bits, the furthest from the drive first: gym-bistable write 111 010
    """
    from gym_bistable.control.protocol_file import checked_rate, checked_scale, save_protocol

    if rate is not None and not csv:
        raise InputError("--rate is that of the file that --csv saves: give both")
    if scale is not None and rate is None:
        raise InputError("--scale is that of a waveform: give --rate and --csv too")
    with show_progress_of("Writing") as progress:
        controller = _controller(
            start=start, saves_waveform=rate is not None, robust=True, **options
        )
        chain = controller.chain
        hertz = None if rate is None else checked_rate(rate, chain)
        checked_scale(scale, chain)

        protocol = controller.write(start, target, progress)
        outcome = _Outcome(protocol)
        if not protocol.holds:
            outcome.advice = remarks.advice(controller, protocol, progress)
        trials = options["trials"]
        is_waveform = csv is not None and (hertz is not None or chain.structure.stage)
        if protocol.success and trials and (protocol.method == "agent" or not is_waveform):
            outcome.trials = _trials(controller, [protocol], trials, progress)
        if protocol.success and is_waveform:
            _try_waveform(controller, outcome, hertz, scale, trials)
        explanations = [bench.explain() for bench in outcome.benches]

    saved = []
    if csv and protocol.success and not outcome.withheld:
        save_protocol(protocol, csv, hertz, scale=scale)
        saved.append(csv)
    # An agent's miss shows what went wrong. A search that failed has no motion to show.
    if protocol.arrived or protocol.method == "agent":
        draw(protocol, plot, gif)
        saved += [path for path in (plot, gif) if path]
    unsaved = [path for path in (csv, plot, gif) if path and path not in saved]

    problem = outcome.advice or outcome.withheld
    lines = [*remarks.chosen(chain), f"{protocol}.", *explanations]
    lines += [f"Saved {path}" for path in saved]
    if csv and csv in saved:
        lines += remarks.output_range([csv], scale, chain)
    if not (problem or saved):
        lines.append("Save it with --csv FILE, or see it with --plot FILE or --json.")
    report(as_json, _data_of(outcome), lines)
    for line in _cautions([protocol]):
        note(line)
    if problem:
        note(" ".join([problem, *(f"{path} was not saved." for path in unsaved)]))
    elif outcome.waveform_trials:
        warning = remarks.unsafe(controller, outcome.waveform_trials.share)
        if warning:
            note(warning)
    return not problem


def _try_waveform(
    controller: "Controller",
    outcome: _Outcome,
    rate: float | None,
    scale: str | None,
    trials: int | None,
) -> None:
    """Try the samples that are to be saved, and note in `outcome` whether they may be."""
    from gym_bistable.api.sampling import checked_waveform
    from gym_bistable.api.withholding import reason_to_withhold
    from gym_bistable.control.bench import TRIALS

    protocol = outcome.protocol
    bench, sampling_fault = checked_waveform(
        protocol, rate, trials or TRIALS, controller.noise, controller.seed, scale=scale
    )
    outcome.waveform_trials = bench
    if not protocol.holds:
        return
    outcome.withheld = reason_to_withhold(controller.method, bench.share, sampling_fault)
    if outcome.withheld and not sampling_fault and protocol.method == "planner":
        outcome.withheld += " It is the shortest plan: --method planner saves it as it is."


def _data_of(outcome: _Outcome) -> dict[str, Any]:
    data = outcome.protocol.to_dict() | {"settings": _settings(outcome.protocol.chain)}
    if outcome.benches:
        data["bench"] = outcome.benches[0].to_dict()
    if outcome.waveform_trials:
        data["survival"] = outcome.waveform_trials.share
    return data


def _settings(chain: Chain) -> dict[str, float]:
    return {key: getattr(chain, key) for key in TASK_SETTINGS} | {"substeps": chain.rk4_substeps}


def _cautions(protocols: Sequence["Protocol"], of: str = "") -> list[str]:
    from gym_bistable.physics.dynamics.motion import interpreted_if_short

    chain = protocols[0].chain
    written = [protocol for protocol in protocols[:_INSPECTED] if protocol.success]
    with interpreted_if_short(chain, sum(protocol.steps for protocol in written)):
        return remarks.cautions(chain, [protocol.fine_states for protocol in written], of)


@click.command()
@click.option("--sample", type=int, metavar="N", help="Score N random transitions, not all.")
@_controller_options
def evaluate(sample: int | None, as_json: bool, **options: Any) -> bool:
    """Score an agent or the planner on every transition."""
    from gym_bistable.control.bench import MAX_TRIALS
    from gym_bistable.control.protocol import WRITERS
    from gym_bistable.physics.statics.scored import missing_states, transitions_of

    trials = options["trials"]
    with show_progress_of("Scoring") as progress:
        controller = _controller(**options)
        chain = controller.chain
        transitions = transitions_of(chain, sample, controller.seed)
        if trials is not None:
            most_trials = MAX_TRIALS // len(transitions)
            whole(f"--trials, for {len(transitions):,} transitions,", trials, 1, most_trials)
        score = controller.score(transitions, progress)
        bench = _trials(controller, score.transitions, trials, progress) if trials else None
        explanation = [bench.explain()] if bench else []
        misses = [protocol for protocol in score.transitions if not protocol.holds]
        advice = remarks.advice(controller, misses[0], progress) if misses else ""

    writer = WRITERS.get(controller.method, controller.method)
    lines = remarks.chosen(chain)
    lines.append(f"The {writer}, on {chain.n} springs at {describe_losses(chain)}: {score}.")
    failed = [f"{protocol.start} → {protocol.target}" for protocol in misses]
    if failed:
        more = f", and {len(failed) - _LISTED} more" if len(failed) > _LISTED else ""
        lines.append(f"Not written or not held: {', '.join(failed[:_LISTED])}{more}.")
    data = {"method": controller.method, "settings": _settings(chain), **score.to_dict()}
    data["missing"] = missing_states(chain)
    if bench:
        data["bench"] = bench.to_dict()
    report(as_json, data, lines + explanation)
    for line in _cautions(score.transitions, "protocols"):
        note(line)
    if failed:
        note(f"{failed[0]}: {advice}")
    return score.complete
