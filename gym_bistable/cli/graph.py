"""`graph`."""

from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gym_bistable.cli.display import draw, report, table
from gym_bistable.cli.options import PICTURES, ChainChoice, common_options, output_file
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.statics.cells import drive_limits
from gym_bistable.physics.statics.scored import MAX_LISTED_STATES, format_states

if TYPE_CHECKING:
    from gym_bistable.physics.statics.quasistatic import SlowForcing


@click.command()
@output_file("--plot", "Draw the hysteresis loops, and the graph or what shaking needs.", PICTURES)
@common_options
def graph(plot: Path | None, choice: ChainChoice, as_json: bool) -> bool:
    """Show what each cell asks of the drive, and which states slow forcing reaches."""
    from gym_bistable.physics.statics.quasistatic import slow_forcing

    chain = choice.build_chain()
    if plot:
        from gym_bistable.plots.graph import check_graph_size

        check_graph_size(chain)
    slow = slow_forcing(chain)
    draw(slow, plot)

    lines = [_table_of_cells(slow), "", _limits_of_drive(chain), *_notes_on_drive(slow)]
    lines.append(f"The command changes once in each control step of dt = {chain.dt:g} s.")
    cells_are_independent = chain.structure.is_ungrounded and chain.structure.elastic == chain.n
    if chain.n > 1 and not cells_are_independent:
        lines.append("Frequencies and damping ratios are those of each spring and its mass alone.")
    if chain.structure.is_ungrounded:
        lines.append("Slow forcing writes nothing here: only inertia loads these springs.")
        lines.append("`sweep` maps which pulse writes which state, and `write` plans one.")
    else:
        lines += [*_table_of_moves(slow), *_notes_on_moves(slow)]
    lines += _notes_on_states(slow)
    if not chain.structure.is_ungrounded:
        lines.append(str(slow))
    if plot:
        lines.append(f"Saved {plot}")
    report(as_json, slow.to_dict(), lines)
    return True


def _table_of_cells(slow: "SlowForcing") -> str:
    chain = slow.chain
    scale, unit = (1.0, "N") if abs(slow.switching_fields).max() > 1 else (1e3, "mN")
    header = ["spring", f"F- ({unit})", f"F+ ({unit})", "frequency (Hz)", "damping ratio"]
    # In series, the force that switches a spring is its field.
    shows_commands = chain.structure.is_ungrounded
    if shows_commands:
        header += [f"to {bit} ({chain.model.drive.unit})" for bit in (0, 1)]
    rows = []
    for number, (fields, cell) in enumerate(zip(slow.switching_fields, slow.cells, strict=True), 1):
        row = [str(number), *(f"{scale * field:.4g}" for field in fields)]
        row.append(_in_both_wells(cell.frequency, cell.frequency_in_1))
        row.append(_in_both_wells(cell.damping_ratio, cell.damping_ratio_in_1))
        if shows_commands:
            row += [f"{command:+.3g}" for command in cell.switching_command or ()]
        rows.append(row)
    return table(header, rows)


def _in_both_wells(in_0: float | None, in_1: float | None) -> str:
    first, second = ("none" if value is None else f"{value:.3g}" for value in (in_0, in_1))
    return first if first == second else f"{first} in 0, {second} in 1"


def _limits_of_drive(chain: Chain) -> str:
    limits = [f"{chain.model.drive.key} = {chain.max_command:g} {chain.model.drive.unit}"]
    given = drive_limits(chain)
    for key, unit in (("max_speed", "m/s"), ("max_jerk", "m/s³")):
        if key in given:
            limits.append(f"{key} = {given[key]:g} {unit}")
    if chain.travel:
        low, high = chain.travel
        limits.append(f"travel from {1e3 * low:g} to {1e3 * high:g} mm")
    return f"The drive's limits: {', '.join(limits)}."


def _notes_on_drive(slow: "SlowForcing") -> list[str]:
    chain = slow.chain
    too_stiff = [
        str(number)
        for number, cell in enumerate(slow.cells, 1)
        if cell.switching_command and max(map(abs, cell.switching_command)) >= chain.max_command
    ]
    if not too_stiff:
        return []
    springs = "spring" if len(too_stiff) == 1 else "springs"
    return [
        f"No steady {chain.model.drive.command} within {chain.model.drive.key} switches "
        f"{springs} {', '.join(too_stiff)} both ways: that takes a sudden pulse, or resonance."
    ]


def _table_of_moves(slow: "SlowForcing") -> list[str]:
    if len(slow.graph) > MAX_LISTED_STATES or not slow.graph.edges:
        return []
    moves = {(state, force > 0): after for state, after, force in slow.graph.edges(data="force")}
    rows = [
        (state, moves.get((state, True), "-"), moves.get((state, False), "-"))
        for state in slow.graph
        if state not in slow.excluded
    ]
    return ["", table(["state", "slow pull", "slow push"], rows), ""]


def _notes_on_moves(slow: "SlowForcing") -> list[str]:
    chain, structure = slow.chain, slow.chain.structure
    lines = []
    effect = "chance decides which flips first" if structure.stage else "flip together there"
    for tie in slow.ties:
        lines.append(f"Springs {', '.join(map(str, tie))} share a switching field, and {effect}.")
    for near in slow.near_ties[:MAX_LISTED_STATES]:
        lines.append(
            f"A near tie: {near['field']} of springs {' and '.join(map(str, near['springs']))} "
            f"differs by only {near['share']:.1%}. A real rig may flip them in the other order."
        )
    if slow.avalanches:
        named = format_states([f"{before} → {after}" for before, after in slow.avalanches])
        lines.append(f"Avalanches, in which one snap flips other springs: {named}")
    if structure.stage or structure.has_closed_loops:
        lines.append("The table assumes overdamped snaps. A ringing rig can flip more springs.")
    if not structure.stage and (abs(slow.switching_fields) >= chain.max_force).any():
        lines.append(
            f"Slow forcing cannot use switching forces beyond max_force, {chain.max_force:g} N."
        )
    if structure.limits:
        lines.append("A slow transition that would break a limit is left out.")
    return lines


def _notes_on_states(slow: "SlowForcing") -> list[str]:
    from gym_bistable.physics.dynamics.motion import stage_position

    chain = slow.chain
    lines = []
    if chain.model.tensions.any():
        lines.append("These fields come on top of the preload and the weights.")
    if {"friction", "loop"} & {*chain.structure.terms}:
        lines.append("Friction and the springs' loops are left out: they widen every field.")
    if slow.missing:
        lines.append(
            f"Left out, since they have no equilibrium: {format_states(list(slow.missing))}"
        )
    if not slow.excluded:
        return lines

    past_travel = []
    if chain.travel:
        low, high = chain.travel
        places = stage_position(chain, chain.model.rests(slow.excluded).T)
        past_travel = list(compress(slow.excluded, (places < low) | (places > high)))
    if past_travel:
        lines.append(
            f"The travel excludes {len(past_travel):,} of {len(slow.graph):,} states, in which the "
            f"stage would rest outside it, as far out as {1e3 * max(places, key=abs):.3g} mm: "
            f"{format_states(past_travel)}"
        )
    if overloaded := sorted({*slow.excluded} - {*past_travel}):
        lines.append(f"These states rest past a cell's limit: {format_states(overloaded)}")
    return lines
