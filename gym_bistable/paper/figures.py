"""`figure` computes one of the paper's results, and saves its picture and its data."""

from pathlib import Path
from typing import Any

from gym_bistable.common.errors import InputError, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.common.threads import cores
from gym_bistable.envs.task import check_tolerances
from gym_bistable.files.folder import has_marker, write_marker
from gym_bistable.files.text import PathLike
from gym_bistable.paper import learning, model, protocols, scaling
from gym_bistable.paper.request import Findings, Request
from gym_bistable.paper.sweep import Sweeper
from gym_bistable.physics.chain import Chain, check_chain, is_paper_model
from gym_bistable.physics.states import Transition, parse_state
from gym_bistable.plots.graph import check_graph_size
from gym_bistable.tuning.database import study_name
from gym_bistable.tuning.pool import MAX_WORKERS

FIGURES = {
    "model": model.make_model_figure,
    "learning": learning.make_learning_figure,
    "protocols": protocols.make_protocols_figure,
    "scaling": scaling.make_scaling_figure,
    "damping": scaling.make_damping_figure,
    "four-springs": learning.make_four_springs_figure,
}
_FIGURES_OF_A_TRANSITION = ("protocols", "four-springs")


def usual_chain(name: str) -> Chain:
    """Return the chain that the paper uses for the figure `name`."""
    return Chain.standard(4 if name == "four-springs" else 3)


def _check_chain_suits_figure(name: str, chain: Chain) -> None:
    if name == "scaling" and not is_paper_model(chain):
        raise InputError(
            "the scaling law needs the paper's kind of chain, with no cells, stage, limits or "
            "other losses: `figure damping` finds the best damping of any rig"
        )
    if name in _FIGURES_OF_A_TRANSITION and (chain.layout, chain.drive) != ("series", "force"):
        raise InputError(
            f"the figure {name} shows a force on springs in series: `write --plot` draws a "
            "protocol of any rig"
        )
    if name == "model":
        check_graph_size(chain)
    else:
        check_tolerances(chain)


def _choose_transition(n_springs: int, start: str | None, target: str | None) -> Transition:
    """Return `start` and `target`, checked, with the paper's states for any that is missing."""
    if n_springs == 4:
        start = start or "0000"
        target = target or "1011"
    else:
        start = start or "1" * n_springs
        target = target or "0" * (n_springs - 1) + "1"
    parse_state(start, n_springs)
    parse_state(target, n_springs)
    return start, target


def figure(
    name: str,
    chain: Chain | None = None,
    out: PathLike = "figures",
    *,
    full: bool = False,
    start: str | None = None,
    target: str | None = None,
    storage: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Compute one of the paper's results, and save it as a PNG, a PDF and tables of data.

    Every finished point is stored, so calling this again continues after an interruption.

    Args:
        name: Which result. "model" shows the chain, its hysteresis loops and its transition graph.
            "learning" compares training from nothing with transfer between dampings. "protocols"
            shows how one transition's protocol changes with the damping. "scaling" shows how the
            best damping depends on mass, force and stiffness. "four-springs" trains on four
            springs. "damping" finds the damping at which `chain` is written fastest.
        chain: The chain to study. By default, the paper's chain for that figure.
        out: The folder for the files.
        full: Whether to use the full setting, which can take half an hour. The quick setting
            takes a minute or two, and its files have "-quick" in their names.
        start: The first state of the transition, such as "111". Only "protocols" and
            "four-springs" take it. By default, the paper's.
        target: The state to write in that transition. By default, the paper's.
        storage: An Optuna database URL for the finished points, which several machines can share.
            By default, a journal file in `out`.
        workers: How many processes compute points. By default, one for each core.
        progress: Called now and then with the number of finished points.

    Returns:
        A dict of the figure's main numbers. It also has the keys "figure" (the name), "full", and
        "files" (the saved paths). Its attribute `picture` is the Matplotlib figure.

    Raises:
        InputError: If there is no such figure, if the figure does not apply to `chain`, if a state
            is invalid, or if `out` contains this figure for another chain or transition.
        ChildProcessError: If a worker fails, or workers keep dying.
    """
    if name not in FIGURES:
        raise InputError(f"there is no figure {name!r}: choose from {', '.join(FIGURES)}")
    check_chain(chain)
    chain = chain or usual_chain(name)
    _check_chain_suits_figure(name, chain)
    if (start or target) and name not in _FIGURES_OF_A_TRANSITION:
        raise InputError(f"the figure {name} does not depend on a start or a target")
    transition = _choose_transition(chain.n, start, target)
    workers = cores() if workers is None else whole("workers", workers, 1, MAX_WORKERS)

    folder = Path(out)
    subject = {"chain": chain.to_dict(), "transition": transition}
    identity = study_name(name, subject)
    marker = folder / f"{name}.json"
    has_marker(marker, identity)  # raises if the folder has this figure for another subject

    sweeper = Sweeper(storage or str(folder / f"{name}.log"), workers, progress)
    request = Request(
        name=name, chain=chain, full=full, transition=transition, folder=folder, sweeper=sweeper
    )
    numbers = FIGURES[name](request)
    write_marker(marker, identity, subject)
    findings = Findings(figure=name, full=request.full, **numbers, files=request.files)
    findings.picture = request.picture
    return findings
