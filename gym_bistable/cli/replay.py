"""The command `replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gym_bistable.cli.display import draw, note, report, show_progress_of, table
from gym_bistable.cli.options import (
    PICTURES,
    ChainChoice,
    common_options,
    errors_option,
    output_file,
    scale_option,
    table_options,
)
from gym_bistable.files.guard import MOTION

if TYPE_CHECKING:
    from gym_bistable.control.playback import Replay


@click.command()
@click.argument("protocol", metavar="FILE")
@click.option(
    "--start", required=True, metavar="BITS", help="The state at rest before the first row."
)
@output_file("--csv", "Save the motion: each deformation and velocity.", kind=MOTION)
@output_file("--plot", "Draw the drive and each spring's deformation.", PICTURES)
@output_file("--gif", "Animate the chain.", (".gif",))
@click.option("--trials", type=int, metavar="N", help="Also try it on N chains with errors.")
@errors_option
@click.option(
    "--spread", type=float, metavar="SHARE", help="Largest relative error of a parameter."
)
@click.option("--seed", type=int, default=0, help="For the trials.")
@table_options("time", "force")
@scale_option
@common_options
def replay(
    protocol: str,
    start: str,
    csv: Path | None,
    plot: Path | None,
    gif: Path | None,
    spread: float | None,
    choice: ChainChoice,
    as_json: bool,
    **options: Any,
) -> bool:
    """Run a protocol file: where does it end, and within limits?

    FILE has times, with forces, or with a stage's positions or accelerations. Name the chain as you
    did for `write`: the file does not contain it. For a stage, --columns and --units take position
    or acceleration in place of force. With tracks x1, x2, ..., FILE is a record: this then says in
    which state the rig really ended.
    """
    from gym_bistable.control import playback
    from gym_bistable.simulation.noise import usual_noise

    chain = choice.build_chain()
    noise = None if spread is None else usual_noise(chain, spread=spread)
    with show_progress_of("Replaying") as progress:
        result = playback.replay(protocol, start, chain, noise=noise, progress=progress, **options)
        data = result.to_dict()
        lines = [str(result.table), f"{result}."]
        lines += ["The model at the moment when the drive ends:", _table_of_springs(result)]
        if result.bench:
            lines.append(f"A trial counts as right if it comes to rest in {result.resting_state}.")
            lines.append(result.bench.explain())
    if csv:
        playback.save_motion(result, csv)
    draw(result, plot, gif)
    lines += [f"Saved {path}" for path in (csv, plot, gif) if path]
    report(as_json, data, lines)

    has_missed = _has_missed(result)
    for doubt in result.doubts:
        note(doubt)
    if has_missed and not result.doubts:
        note(_advice_after_a_miss(result))
    return result.holds and result.within_limits and not has_missed and not result.doubts


def _table_of_springs(result: "Replay") -> str:
    chain = result.chain
    rests = chain.model.rests([result.state])[:, 0]
    rows = []
    for cell, spring in enumerate(chain.structure.topology.springs):
        values = result.deformations[cell], rests[cell], result.velocities[spring.far]
        rows.append([cell + 1, *(f"{round(1e3 * value, 6):z.4g}" for value in values)])
    return table(["spring", "from its barrier (mm)", "its well (mm)", "velocity (mm/s)"], rows)


def _has_missed(result: "Replay") -> bool:
    """Return whether a record shows any bit other than the model's."""
    if result.measured_state is None:
        return False
    pairs = zip(result.measured_state, result.state, strict=True)
    return any(measured not in (modelled, "?") for measured, modelled in pairs)


def _advice_after_a_miss(result: "Replay") -> str:
    reached, meant = result.measured_state or "", result.state
    sentences = [f"The rig missed: it ended in {reached}, and not in {meant}."]
    if "?" in reached:
        sentences.append("Read the bits marked ? off the rig.")
    elif distance := _distance_to_rest(result, reached):
        sentences.append(
            f"Move the stage slowly by {1e3 * distance:+.1f} mm, to where {reached} rests."
        )
    sentences.append(
        f"Add this record to `fit`, and go on with `write {reached} {meant}` on the new chain."
    )
    return " ".join(sentences)


def _distance_to_rest(result: "Replay", state: str) -> float:
    """Return how far (m) a stage must move to where `state` rests, or 0 if there is no need."""
    from gym_bistable.physics.dynamics.motion import at_rest, stage_position

    chain = result.chain
    if (
        not chain.structure.stage
        or chain.structure.is_ungrounded
        or not chain.model.exist([state])[0]
    ):
        return 0.0
    distance = stage_position(chain, at_rest(chain, state)) - stage_position(
        chain, result.states[-1]
    )
    return float(distance) if abs(distance) > chain.position_tolerance else 0.0
