"""`figure`: one of the paper's results, as a picture with its data beside it."""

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
from gym_bistable.physics.states import parse_state
from gym_bistable.plots.graph import check_size
from gym_bistable.tuning.database import study_name
from gym_bistable.tuning.pool import MAX_WORKERS

FIGURES = {
    "model": model.model,
    "learning": learning.learning,
    "protocols": protocols.protocols,
    "scaling": scaling.scaling,
    "damping": scaling.damping,
    "four-springs": learning.four_springs,
}
_OF_A_TRANSITION = ("protocols", "four-springs")


def usual_chain(name: str) -> Chain:
    return Chain.standard(4 if name == "four-springs" else 3)


def _check_suits(name: str, chain: Chain) -> None:
    if name == "scaling" and not is_paper_model(chain):
        raise InputError(
            "the scaling law is that of the paper's kind of chain, with no cells, stage, limits or "
            "other losses: `figure damping` finds the best damping of any rig"
        )
    if name in _OF_A_TRANSITION and (chain.layout, chain.drive) != ("series", "force"):
        raise InputError(
            f"the figure {name} shows a force on springs in series: `write --plot` draws a "
            "protocol of any rig"
        )
    if name == "model":
        check_size(chain)
    else:
        check_tolerances(chain)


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
    """Compute and draw a figure into `out`. Returns its main numbers, and its `files`.

    Finished points are kept in `storage`, by default a journal in `out`, so calling again goes on
    from them. `start` and `target` choose the transition of "protocols" and "four-springs".
    """
    if name not in FIGURES:
        raise InputError(f"there is no figure {name!r}: choose from {', '.join(FIGURES)}")
    check_chain(chain)
    chain = chain or usual_chain(name)
    _check_suits(name, chain)
    if (start or target) and name not in _OF_A_TRANSITION:
        raise InputError(f"the figure {name} does not depend on a start or a target")
    papers = ("0000", "1011") if chain.n == 4 else ("1" * chain.n, "1".zfill(chain.n))
    transition = (start or papers[0], target or papers[1])
    for state in transition:
        parse_state(state, chain.n)
    workers = cores() if workers is None else whole("workers", workers, 1, MAX_WORKERS)

    folder = Path(out)
    identity = study_name(name, {"chain": chain.to_dict(), "transition": transition})
    marker = folder / f"{name}.json"
    has_marker(marker, identity)
    sweeper = Sweeper(storage or str(folder / f"{name}.log"), workers, progress)
    request = Request(name, chain, full, transition, folder, sweeper)
    numbers = FIGURES[name](request)
    write_marker(marker, identity, {"chain": chain.to_dict(), "transition": transition})
    findings = Findings(figure=name, full=request.full, **numbers, files=request.files)
    findings.picture = request.picture
    return findings
