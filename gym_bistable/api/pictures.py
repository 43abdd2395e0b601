"""`plot` and `animate` draw the results that the package's functions return."""

from typing import Any

from matplotlib.figure import Figure

from gym_bistable.common.errors import InputError
from gym_bistable.control.playback import Replay
from gym_bistable.control.protocol import Protocol
from gym_bistable.files.text import PathLike
from gym_bistable.physics.losses import describe_losses
from gym_bistable.plots.animation import save_gif
from gym_bistable.plots.fit import plot_records
from gym_bistable.plots.protocol import plot_protocol
from gym_bistable.plots.style import save
from gym_bistable.simulation.trajectory import Trajectory


def plot(result: object, path: PathLike | None = None) -> Figure:
    """Draw the picture of a result.

    Args:
        result: What `write`, `simulate`, `sweep`, `replay`, `slow_forcing`, `read_spring`, `fit`,
            `train`, `tune` or `figure` returned, or one stage of `transfer`.
        path: A file to save the picture in, such as "result.png".

    Returns:
        The Matplotlib figure.

    Raises:
        InputError: If there is no picture of such a result, or `path` is another kind of file.

    Example:
        >>> from gym_bistable import plot, write
        >>> figure = plot(write("111", "001"))
        >>> len(figure.axes)  # the force, and each of the three springs
        4
    """
    if isinstance(result, Replay) and result.tracks:
        note = f"the rig ends in {result.measured_state}, and the model in {result.state}"
        figure = plot_records(result.chain, [result.tracks], note)
    elif isinstance(result, Protocol | Replay):
        drawn = result.times, result.commands
        figure = plot_protocol(
            result.chain,
            start=result.states[0],
            drawn=drawn,
            played=getattr(result, "_played", None) or drawn,
            title=_title(result),
            breach=result.breach,
        )
    else:
        figure = _plot_by_class_name(result)
    if path is not None:
        save(figure, path)
    return figure


def animate(result: Protocol | Replay | Trajectory, path: PathLike) -> None:
    """Save a GIF of the moving chain.

    Args:
        result: What `write` or `replay` returned, or `simulate` for one drive.
        path: The GIF's file.

    Raises:
        InputError: If there is no animation of such a result, or `path` is another kind of file.
    """
    if not isinstance(result, Protocol | Replay | Trajectory):
        raise InputError(
            f"there is no animation of a {type(result).__name__}: "
            "give the result of write, replay or simulate"
        )
    if result.states.ndim > 2:
        raise InputError("an animation shows one drive: give it trajectory[i]")
    target = result.target if isinstance(result, Protocol) else result.state
    save_gif(result.chain, result.times, result.commands, result.states, target, path)


def _title(result: Protocol | Replay) -> str:
    losses = describe_losses(result.chain)
    if isinstance(result, Replay):
        outcome = "holds" if result.holds else "does not hold"
        return f"{result.start} → {result.state}, which {outcome} ({losses})"
    outcome = "not written"
    if result.success:
        outcome = "held" if result.holds else "not held"
    name = f"{result.start} → {result.target}"
    return f"{name}: {result.steps} steps, {outcome} ({result.method}, {losses})"


def _plot_by_class_name(result: Any) -> Figure:
    """Choose the picture by name, since importing every kind of result would take seconds."""
    from gym_bistable.plots import graph, learning, spring, tuning

    match type(result).__name__:
        case "Trajectory" | "Sweep":
            return result.plot()
        case "SlowForcing":
            return graph.plot_graph(result)
        case "Spring":
            return spring.plot_spring(result)
        case "Fit":
            return plot_records(result.chain, result.records)
        case "Stage":
            return learning.plot_learning(result.curve, result.chain)
        case "Tuned":
            return tuning.plot_study(result.values, result.pruned_values, result.importance)
        case "Findings":
            return result.picture
    raise InputError(
        f"there is no picture of a {type(result).__name__}: help(plot) lists what can be drawn"
    )
