"""`fit`: from a described chain and some records to a corrected chain."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gym_bistable.common.errors import InputError, check_keys
from gym_bistable.common.progress import Progress, silent
from gym_bistable.files.flags import Choice
from gym_bistable.files.record import Record, Signal, Sources
from gym_bistable.files.sources import listed
from gym_bistable.fitting import reading, verdict
from gym_bistable.fitting.estimate import MASSES, Estimate, Search
from gym_bistable.fitting.result import Comparison, Fit, Parameter
from gym_bistable.fitting.runs import Run, check_length, trigger_error
from gym_bistable.fitting.unknowns import CAMERA, Unknown, Unknowns, trigger
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.parameters import FITTED, PER_CELL, SHAPE_KEYS, keys_with
from gym_bistable.physics.uncertainty import Errors, parse_name

MAX_CELLS, MAX_RECORDS = 12, 100

_GLITCH, _FEW = 8.0, 0.02  # standard errors of a frame, and the share of frames that may be such


def fit(
    records: Sources | Sequence[Sources],
    start: str | Sequence[str],
    chain: Chain,
    *,
    alike: bool = False,
    only: str | Sequence[str] | None = None,
    columns: Choice = None,
    units: Choice = None,
    sheet: str | None = None,
    progress: Progress = silent,
) -> Fit:
    """Correct the masses, losses, springs and stage of `chain` from recorded runs.

    Each record begins at rest in `start`: one state for all, or one for each. A run in several
    files is "command.csv+tracks.csv", or a tuple inside the list of records. With `alike`, all
    cells share each value. `only`, such as "mass,eta", leaves all other keys as they are. The
    result's `chain` carries its errors, and can be fitted again to more records. It warns where it
    doubts the result.
    """
    check_chain(chain)
    sources = listed(records)
    starts = _starts(start, len(sources), chain)
    keys = _keys(only)
    read = []
    for source in sources:
        read.append(reading.record_for(chain, source, columns, units, sheet))
        check_length(read[-1], chain)
    triggers = {i: _trigger(i, x, chain) for i, x in enumerate(read, 1) if x.drive}
    unknowns = Unknowns(chain, [*triggers.values()], alike, keys)
    if not unknowns.of_the_chain:
        raise InputError(f"this chain and these records have no {only} to fit")
    runs = [
        Run(record, bits, unknowns.full, triggers[i].name if i in triggers else "")
        for i, (record, bits) in enumerate(zip(read, starts, strict=True), 1)
    ]
    earlier, new = _earlier_and_new(chain, runs)
    unknowns = replace(unknowns, earlier=earlier)
    for name in earlier.names if earlier else ():
        if name not in unknowns.names and parse_name(name)[0] not in SHAPE_KEYS:
            raise InputError(f"this chain has a fit of {name}: keep to its --alike and --only")
    still = [run for run in runs if not reading.moves(run.record, chain)]
    telling = [run for run in new if not any(run is other for other in still)]

    estimate, covariance = Estimate.before(unknowns, runs), unknowns.prior
    with np.errstate(all="ignore"):
        search = Search(estimate, telling, covariance)
        search.run(progress)
        if search.cost() == np.inf:
            raise InputError(f"the model cannot follow these records at all: {verdict.CAUSES}")
        if telling:
            covariance = search.finish([_with_stage(estimate, run) for run in telling])
        comparisons = [_compare(estimate, run) for run in runs]
        doubts = [*verdict.doubts(estimate, runs, comparisons)]
    # This fit began from the last one's values, so it inherits what was wrong with those.
    doubts += [x for x in chain.errors.doubts if x not in doubts] if chain.errors else []

    values = np.array([float(f"{x:.6g}") for x in estimate.values])
    digests = [*(earlier.records if earlier else ()), *(run.digest for run in new)]
    parameters, of_the_records = _parameters(unknowns, values, covariance)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return Fit(
        unknowns.corrected(values, covariance, records=digests, doubts=doubts),
        parameters,
        comparisons,
        float(estimate.process[MASSES] * chain.scales.usual_force),
        verdict.untold(unknowns, values, covariance, comparisons, still),
        doubts,
        of_the_records,
    )


def _trigger(number: int, record: Record, chain: Chain) -> Unknown:
    late, error = reading.trigger_offset(record, chain), trigger_error(chain)
    return trigger(number, late if abs(late) > 3 * error or record.joined else 0.0, error)


def _parameters(
    unknowns: Unknowns, values: Floats, covariance: Floats
) -> tuple[dict[str, Parameter], dict[str, Parameter]]:
    """Those of the chain, under each cell's name, and those of the records."""
    numbers = np.transpose([values, np.diag(covariance) ** 0.5, unknowns.column("before")]).tolist()
    found = {name: Parameter(name, *x) for name, x in zip(unknowns.names, numbers, strict=True)}
    own: dict[str, Parameter] = {}
    for name in unknowns.of_the_chain:
        labels = (
            [f"{name}_{i + 1}" for i in range(unknowns.chain.n)] if name in PER_CELL else [name]
        )
        own |= dict.fromkeys(labels, found.pop(name))
    return own, found


def _starts(start: str | Sequence[str], count: int, chain: Chain) -> list[str]:
    if chain.n > MAX_CELLS or not 0 < count <= MAX_RECORDS:
        raise InputError(
            f"fit takes up to {MAX_CELLS} springs and 1 to {MAX_RECORDS} records, "
            f"not {chain.n} and {count}"
        )
    starts = start.replace(",", " ").split() if isinstance(start, str) else list(start)
    if len(starts) not in (1, count):
        raise InputError(
            f"there are {len(starts)} starts for {count} records: give one for each, or one for all"
        )
    for bits in starts:
        chain.rest(bits)
    return starts * (count // len(starts))


def _keys(only: str | Sequence[str] | None) -> list[str]:
    keys = keys_with(FITTED)
    asked = only.lower().replace(",", " ").split() if isinstance(only, str) else only
    check_keys(asked or (), keys)
    if asked and "servo_damping" in asked and "lag" not in asked:
        raise InputError("servo_damping can be fitted only with the lag")
    return [key for key in keys if asked is None or key in asked]


def _earlier_and_new(chain: Chain, runs: Sequence[Run]) -> tuple[Errors | None, list[Run]]:
    """No record may count twice. An earlier fit is set aside if all its records are here again."""
    distinct = {run.digest: run for run in runs}
    if len(distinct) < len(runs):
        twin = next(run for run in runs if distinct[run.digest] is not run)
        names = (run.record.table.name for run in (twin, distinct[twin.digest]))
        raise InputError(f"{' and '.join(names)} are the same record: give it once")
    errors = chain.errors
    if errors is None or (errors.records and distinct.keys() >= set(errors.records)):
        return None, list(runs)
    if not (new := [run for run in runs if run.digest not in errors.records]):
        raise InputError("this chain was already fitted to these records: add a new one")
    return errors, new


def _with_stage(estimate: Estimate, run: Run) -> Run:
    """To run open loop with no command, the stage goes where the filter saw it go."""
    s = run.chain.structure
    if not s.stage or run.servo != "off":
        return run
    seen = np.isfinite(run.tracks[:, track := run.masses.index(s.driven)])
    # With its origin, which the filter keeps revising: a revision is no move of the stage.
    places = estimate.follow(run)[1] @ run.readout(estimate.value(CAMERA))[track]
    return replace(run, stage=Signal(run.times[seen], places[seen]))


def _compare(estimate: Estimate, run: Run) -> Comparison:
    chain, size, played = run.chain, 2 * run.chain.structure.size, _with_stage(estimate, run)
    followed, readout = estimate.follow(run)[1], run.readout(1.0)[:, :size].T
    states = estimate.open_loop(estimate.noise).follow(played)[1][run.frames, :size]
    recorded = (run.tracks[run.frames] - followed[-1, size:]) / estimate.value(CAMERA)
    # A tracker's slip is a frame that the filter did not believe. Many such are the model's fault.
    noise = estimate.noise[run.masses]
    wild = np.abs(recorded - followed[run.frames, :size] @ readout) > _GLITCH * noise
    zeros = np.negative(chain.delta0) @ readout[: chain.n]
    drive = run.record.drive
    return Comparison(
        run.record.table,
        run.start,
        run.masses,
        run.shown.times,
        recorded - zeros,
        states @ readout - zeros,
        wild if wild.mean() < _FEW else np.zeros_like(wild),
        noise,
        (np.ptp(np.sign(followed[:, : chain.n]), axis=0) > 0).tolist(),
        None if played.stage is None else chain.structure.driven,
        drive and Signal(drive.times + estimate.value(run.trigger), drive.values),
    )
