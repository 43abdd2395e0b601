"""`graph`."""

from pathlib import Path

import click

from gym_bistable.cli.display import report, table
from gym_bistable.cli.options import PICTURES, ChainChoice, common_options, output_file

_LISTED = 64  # states that the text shows; the JSON has them all


@click.command()
@output_file("--plot", "Draw the hysteresis loops and the graph.", PICTURES)
@common_options
def graph(plot: Path | None, choice: ChainChoice, as_json: bool) -> bool:
    """Show which states slow forcing reaches, and which it misses."""
    from gym_bistable.physics.quasistatic import slow_forcing

    chain = choice.over()
    slow = slow_forcing(chain)
    if plot:
        from gym_bistable.plots.graph import plot_graph

        plot_graph(chain, slow, plot)

    fields = [
        (i, f"{1e3 * down:.4g}", f"{1e3 * up:.4g}")
        for i, (down, up) in enumerate(slow.switching_fields, 1)
    ]
    lines = [table(["spring", "F- (mN)", "F+ (mN)"], fields), ""]
    if len(slow.graph) <= _LISTED:
        moves = {
            (state, force > 0): after for state, after, force in slow.graph.edges(data="force")
        }
        rows = [(x, moves.get((x, True), "-"), moves.get((x, False), "-")) for x in slow.graph]
        lines += [table(["state", "slow pull", "slow push"], rows), ""]
    for tie in slow.ties:
        lines.append(
            f"Springs {', '.join(map(str, tie))} share a switching field, and flip together there."
        )
    if (abs(slow.switching_fields) >= chain.max_force).any():
        lines.append(f"Slow forcing cannot use the fields beyond max_force, {chain.max_force:g} N.")
    missed = slow.garden_of_eden
    listed = ", ".join(missed[:_LISTED]) + (", ..." if len(missed) > _LISTED else "")
    lines.append(
        f"Garden-of-Eden states ({len(missed):,} of {len(slow.graph):,}): {listed or 'none'}"
    )
    report(as_json, slow.to_dict(), lines + [f"Saved {plot}"] * bool(plot))
    return True
