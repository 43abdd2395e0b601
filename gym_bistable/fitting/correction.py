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
from gym_bistable.fitting.estimate import MASSES, Estimate
from gym_bistable.fitting.fitted_chain import fitted_chain, rounded
from gym_bistable.fitting.priors import CAMERA, Unknown, trigger_prior
from gym_bistable.fitting.result import Comparison, Fit, Parameter
from gym_bistable.fitting.runs import Run, check_length, trigger_error
from gym_bistable.fitting.search import Search
from gym_bistable.fitting.unknowns import Unknowns
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.parameters import FITTED, PER_CELL, SHAPE_KEYS, keys_with
from gym_bistable.physics.uncertainty import Errors, parse_name

MAX_CELLS = 12
MAX_RECORDS = 100

_GLITCH_ERRORS = 8.0  # standard errors, by which a frame must be off to be a slip of the tracker
_MOST_GLITCHES = 0.02  # the share of frames that may be such slips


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
    """Correct the masses, losses, springs and stage of a chain from recorded runs.

    Where there is reason to doubt the result, it issues a warning, which `Fit.doubts` repeats.

    Args:
        records: Up to 100 files or data frames, each with a time, tracks x1, x2, ..., and the force
            or the stage's command. A run in several files is "command.csv+tracks.csv", or a tuple
            inside the list of records.
        start: The bits in which the chain rests as each record begins: one state for all records,
            or one for each.
        chain: The chain as it is described, of up to 12 springs.
        alike: Whether all cells share each value.
        only: The keys to fit, such as "mass,eta". By default, all that can be fitted.
        columns: Which column has which quantity, as in "x1=top x", where the headers do not say.
        units: The columns' units, as in "time=100fps,x=0.2mm/px", in place of the headers' own.
        sheet: A workbook's sheet, or the order of a table's tracks, as in "7,,2".
        progress: A function that is told how far the search has come, such as `progress_bar()`.

    Returns:
        A `Fit`, which has the fitted values and their standard errors in SI units. Its `chain`
        contains those errors, and can be fitted again to more records.

    Raises:
        InputError: If a record cannot be read, has over 50,000 frames or was already fitted; if
            there are too many springs or records; if `start` or `only` does not suit the chain; or
            if the model cannot follow the records at all.

    Example:
        >>> from gym_bistable import fit, load_chain
        >>> result = fit("run.csv", start="000", chain=load_chain("rig.toml"))  # doctest: +SKIP
        >>> print(result.parameters["mass_1"])  # doctest: +SKIP
        0.0992 ± 0.0036 kg
    """
    check_chain(chain)
    sources = listed(records)
    starts = _checked_starts(start, len(sources), chain)
    keys = _checked_keys(only)
    read_records = []
    for source in sources:
        record = reading.read_record_for(chain, source, columns, units, sheet)
        check_length(record, chain)
        read_records.append(record)

    triggers = {
        number: _trigger(number, record, chain)
        for number, record in enumerate(read_records, 1)
        if record.drive
    }
    unknowns = Unknowns(chain, triggers=list(triggers.values()), alike=alike, keys=keys)
    if not unknowns.of_the_chain:
        raise InputError(f"this chain and these records have no {only} to fit")
    runs = []
    for number, (record, bits) in enumerate(zip(read_records, starts, strict=True), 1):
        trigger_name = triggers[number].name if number in triggers else ""
        runs.append(Run(record, start=bits, chain=unknowns.full, trigger=trigger_name))
    earlier, new_runs = _earlier_fit_and_new_runs(chain, runs)
    unknowns = replace(unknowns, earlier=earlier)
    if earlier:
        _check_same_unknowns(earlier, unknowns)
    return _fit_runs(unknowns, runs, new_runs, progress)


def _fit_runs(unknowns: Unknowns, runs: list[Run], new_runs: list[Run], progress: Progress) -> Fit:
    """Fit the `unknowns` to the `new_runs`, and compare the result with all `runs`."""
    chain = unknowns.chain
    still = [run for run in runs if not reading.moves(run.record, chain)]
    still_digests = {run.digest for run in still}
    moving = [run for run in new_runs if run.digest not in still_digests]

    estimate = Estimate.before(unknowns, runs)
    covariance = unknowns.prior
    with np.errstate(all="ignore"):
        search = Search(estimate, moving, covariance)
        search.run(progress)
        if search.cost() == np.inf:
            raise InputError(f"the model cannot follow these records at all: {verdict.CAUSES}")
        if moving:
            covariance = search.refine_open_loop([_with_stage(estimate, run) for run in moving])
        comparisons = [_compare(estimate, run) for run in runs]
        doubts = list(verdict.doubts(estimate, runs, comparisons))
    if chain.errors:  # this fit began from the last one's values, so it inherits their doubts
        doubts += [doubt for doubt in chain.errors.doubts if doubt not in doubts]
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)

    values = np.array(rounded(estimate.values, digits=6))
    digests = list(unknowns.earlier.records) if unknowns.earlier else []
    digests += [run.digest for run in new_runs]
    of_the_chain, of_the_records = _parameters(unknowns, values, covariance)
    return Fit(
        chain=fitted_chain(unknowns, values, covariance, records=digests, doubts=doubts),
        parameters=of_the_chain,
        records=comparisons,
        stray_force=float(estimate.process[MASSES] * chain.scales.usual_force),
        untold=verdict.untold(unknowns, values, covariance, comparisons, still),
        doubts=doubts,
        recording=of_the_records,
    )


def _trigger(number: int, record: Record, chain: Chain) -> Unknown:
    """Return the unknown delay of a record's tracks. It starts at 0, unless the tracks show one."""
    offset = reading.trigger_offset(record, chain)
    error = trigger_error(chain)
    is_shown = record.joined or abs(offset) > 3 * error
    return trigger_prior(number, offset if is_shown else 0.0, error)


def _parameters(
    unknowns: Unknowns, values: Floats, covariance: Floats
) -> tuple[dict[str, Parameter], dict[str, Parameter]]:
    """Return the chain's parameters, under each cell's own name, and then the records'."""
    errors = np.diag(covariance) ** 0.5
    before = unknowns.column("before")
    of_the_records = {
        name: Parameter(name, float(values[i]), float(errors[i]), float(before[i]))
        for i, name in enumerate(unknowns.names)
    }
    of_the_chain = {}
    for name in unknowns.of_the_chain:
        parameter = of_the_records.pop(name)
        if name in PER_CELL:  # all cells share it
            for cell in range(unknowns.chain.n):
                of_the_chain[f"{name}_{cell + 1}"] = parameter
        else:
            of_the_chain[name] = parameter
    return of_the_chain, of_the_records


def _checked_starts(start: str | Sequence[str], n_records: int, chain: Chain) -> list[str]:
    """Return the state in which each record begins, and refuse a fit that is too large."""
    if chain.n > MAX_CELLS or not 0 < n_records <= MAX_RECORDS:
        raise InputError(
            f"fit takes up to {MAX_CELLS} springs and 1 to {MAX_RECORDS} records, "
            f"not {chain.n} and {n_records}"
        )
    starts = start.replace(",", " ").split() if isinstance(start, str) else list(start)
    if len(starts) not in (1, n_records):
        raise InputError(
            f"there are {len(starts)} starts for {n_records} records: give one for each, or one "
            "for all"
        )
    for bits in starts:
        chain.rest(bits)  # refuses a state that does not exist
    return starts * n_records if len(starts) == 1 else starts


def _checked_keys(only: str | Sequence[str] | None) -> list[str]:
    """Return the keys to fit, in the order of the table of parameters."""
    keys = keys_with(FITTED)
    if only is None:
        return keys
    asked = only.lower().replace(",", " ").split() if isinstance(only, str) else only
    check_keys(asked, keys)
    if "servo_damping" in asked and "lag" not in asked:
        raise InputError("servo_damping can be fitted only with the lag")
    return [key for key in keys if key in asked]


def _earlier_fit_and_new_runs(chain: Chain, runs: Sequence[Run]) -> tuple[Errors | None, list[Run]]:
    """Return the chain's earlier fit, and the runs that it has not seen, so that none counts twice.

    The earlier fit is set aside if all of its records are here again.
    """
    by_digest: dict[str, Run] = {}
    for run in runs:
        if twin := by_digest.get(run.digest):
            names = f"{twin.record.table.name} and {run.record.table.name}"
            raise InputError(f"{names} are the same record: give it once")
        by_digest[run.digest] = run
    errors = chain.errors
    if errors is None or (errors.records and by_digest.keys() >= set(errors.records)):
        return None, list(runs)
    new_runs = [run for run in runs if run.digest not in errors.records]
    if not new_runs:
        raise InputError("this chain was already fitted to these records: add a new one")
    return errors, new_runs


def _check_same_unknowns(earlier: Errors, unknowns: Unknowns) -> None:
    """Refuse to drop a parameter that the earlier fit corrected."""
    for name in earlier.names:
        key, _ = parse_name(name)
        if name not in unknowns.names and key not in SHAPE_KEYS:
            raise InputError(f"this chain has a fit of {name}: keep to its --alike and --only")


def _with_stage(estimate: Estimate, run: Run) -> Run:
    """Return a run that can be played open loop.

    If it has a stage but no command, the stage's track, as the filter smoothed it, drives it.
    """
    structure = run.chain.structure
    if not structure.stage or run.servo != "off":
        return run
    column = run.masses.index(structure.driven)
    is_seen = np.isfinite(run.tracks[:, column])
    filtered = estimate.follow(run).states
    # The readout includes the track's origin, so that the filter's revisions of it cancel out.
    positions = filtered @ run.readout(estimate.value(CAMERA))[column]
    return replace(run, stage=Signal(run.times[is_seen], positions[is_seen]))


def _compare(estimate: Estimate, run: Run) -> Comparison:
    """Compare a run with the fitted model, which runs open loop."""
    chain = run.chain
    state_size = 2 * chain.structure.size
    played = _with_stage(estimate, run)
    filtered = estimate.follow(run).states
    open_loop = estimate.open_loop(estimate.noise).follow(played).states
    to_positions = run.readout(1.0)[:, :state_size].T
    origins = filtered[-1, state_size:]
    recorded = (run.tracks[run.frames] - origins) / estimate.value(CAMERA)
    modelled = open_loop[run.frames, :state_size] @ to_positions

    # A tracker's slip is a frame that the filter did not believe. Many such are the model's fault.
    noise = estimate.noise[run.masses]
    believed = filtered[run.frames, :state_size] @ to_positions
    glitches = np.abs(recorded - believed) > _GLITCH_ERRORS * noise
    if glitches.mean() >= _MOST_GLITCHES:
        glitches[:] = False

    in_all_zeros = np.negative(chain.delta0) @ to_positions[: chain.n]
    drive = run.record.drive
    return Comparison(
        table=run.record.table,
        start=run.start,
        masses=run.masses,
        times=run.shown.times,
        recorded=recorded - in_all_zeros,
        modelled=modelled - in_all_zeros,
        glitches=glitches,
        noise=noise,
        switched=(np.ptp(np.sign(filtered[:, : chain.n]), axis=0) > 0).tolist(),
        played=None if played.stage is None else chain.structure.driven,
        drive=drive and Signal(drive.times + estimate.value(run.trigger), drive.values),
    )
