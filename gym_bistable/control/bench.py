"""Tests whether a protocol would survive a real bench, by trials on chains with random errors."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.control.agent import Agent, specialised
from gym_bistable.control.protocol import Protocol
from gym_bistable.control.reliability import SAFE as SAFE
from gym_bistable.control.reliability import USABLE as USABLE
from gym_bistable.control.reliability import Reliability as Reliability
from gym_bistable.control.score import Score
from gym_bistable.envs.batch import Batch
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.task import succeeded
from gym_bistable.files.sources import MAX_ROWS
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import command_durations
from gym_bistable.physics.states import MAX_SEED
from gym_bistable.simulation.batch import ChainBatch
from gym_bistable.simulation.drives import check_work, drive_breach
from gym_bistable.simulation.errors import Error, ErrorModel, check_selection
from gym_bistable.simulation.noise import MAX_TRIALS as MAX_TRIALS
from gym_bistable.simulation.noise import Noise, checked_noise, select_errors
from gym_bistable.simulation.noise import usual_noise as usual_noise
from gym_bistable.simulation.rollout import Driver, open_loop, rollout, settle
from gym_bistable.simulation.streams import Flags
from gym_bistable.simulation.trajectory import Trajectory
from gym_bistable.simulation.verdicts import count_failures, failures_at_release
from gym_bistable.simulation.waveforms import (
    TRIALS_PER_BATCH,
    control_steps,
    play_waveform,
    trials_per_batch,
)

TRIALS = 400  # of a waveform that is saved, by default

_TRIALS_PER_ERROR = 200  # when each error is tried alone

ErrorNames = str | Iterable[str] | None


def bench_test(
    protocols: Protocol | Iterable[Protocol] | Score | Trajectory,
    trials: int,
    noise: Noise | None = None,
    agent: Agent | None = None,
    seed: int = 0,
    progress: Progress = silent,
    *,
    errors: ErrorNames = None,
) -> Reliability:
    """Try each protocol `trials` times, each time on its own chain with newly drawn errors.

    A trial survives if the true chain breaks no limit, has every bit right when the drive lets go,
    and then holds. A drive from `simulate` must come to rest in the same state as on the model.

    Args:
        protocols: What `write`, `evaluate` or `simulate` returned, or a list of protocols.
        trials: How many trials each protocol gets. There may be ten million in all.
        noise: The size of the errors. By default those of a usual bench, whose parameters are off
            by up to 5%, or by a fit's errors.
        agent: An agent to run in closed loop, on noisy sensors. It lets go by `Agent.is_written`,
            or when its steps run out. Without an agent, the commands are played open loop.
        seed: The seed of the errors and the noise.
        progress: A function that is told how many trials are done.
        errors: The only errors to draw, such as `["mass", "scale"]`. By default, all. The result's
            `errors` has the names.

    Returns:
        How many trials survived, and why the others failed. Its `explain()` says so in words.

    Raises:
        InputError: If an argument is of the wrong kind, or names an error that is not drawn.

    Example:
        >>> from gym_bistable import Noise, bench_test, write
        >>> protocol = write("000", "101")
        >>> bench_test(protocol, trials=10, noise=Noise()).survived  # on a bench with no errors
        10
    """
    if not isinstance(agent, Agent | None):
        raise InputError(f"agent must be an Agent, such as load_agent gives, not {agent!r:.60}")
    if isinstance(protocols, Trajectory):
        return _trajectory_test(protocols, trials, noise, agent, seed, progress, errors)
    listed = _checked_protocols(protocols)
    trials = whole("trials", trials, 1, MAX_TRIALS // len(listed))
    seed = whole("seed", seed, 0, MAX_SEED)
    groups: dict[Chain, list[Protocol]] = {}
    for protocol in listed:
        groups.setdefault(protocol.chain, []).append(protocol)
    noise = select_errors(_shared_noise(noise, groups), errors)
    models = [ErrorModel(chain, noise, agent is not None, strict=False) for chain in groups]
    check_selection(noise, [name for model in models for name in model.offered])
    agents = [agent and specialised(agent.on(chain)) for chain in groups]

    failures: Counter[str] = Counter()
    done = 0
    total = trials * len(listed)
    for model, group, own_agent in zip(models, groups.values(), agents, strict=True):
        for first in range(0, trials * len(group), TRIALS_PER_BATCH):
            last = min(first + TRIALS_PER_BATCH, trials * len(group))
            batch = [group[trial // trials] for trial in range(first, last)]
            failures += _try_protocols(model, batch, own_agent, _batch_seed(seed, done))
            done += len(batch)
            progress(done, total, "bench trials")

    fewer = min(trials, max(1, _TRIALS_PER_ERROR // len(listed)))
    repeat = partial(bench_test, listed, trials=fewer, noise=noise, agent=agent, seed=seed)
    return _result(total, failures, "closed" if agent else "open", noise, models, repeat)


def waveform_test(
    protocol: Protocol, rate: float, trials: int, noise: Noise | None = None, seed: int = 0
) -> Reliability:
    """Run `bench_test` on the protocol's samples at `rate` (Hz), as an instrument plays them."""
    if protocol.times[-1] * rate > MAX_ROWS:
        raise InputError(f"at {rate:g} Hz this waveform has over {MAX_ROWS:,} samples")
    drive = protocol.chain.model.drive
    samples = drive.waveform(protocol.times, np.array(protocol.commands), 0.0, rate)
    times, commands = drive.played(np.arange(len(samples) + 1) / rate, samples)
    return drive_test(
        protocol.chain,
        start=protocol.start,
        target=protocol.target,
        times=times,
        commands=commands,
        trials=trials,
        noise=noise,
        seed=seed,
        steps=protocol.steps,
    )


def drive_test(
    chain: Chain,
    start: str,
    target: str,
    times: Floats,
    commands: Floats,
    trials: int,
    noise: Noise | None = None,
    seed: int = 0,
    progress: Progress = silent,
    *,
    errors: ErrorNames = None,
    may_ring: bool = False,
    broken_limit: str | None = None,
    steps: int | None = None,
) -> Reliability:
    """Run `bench_test` on any `commands` (T,), each held between two of `times` (T + 1,).

    If the chain `may_ring`, it need only come to rest in `target`, and not be there when the drive
    ends. The size of the commands is not judged: `broken_limit` names any limit that the drive
    itself breaks, which fails every trial. `steps` is how often the drive's noise changes.
    """
    trials = whole("trials", trials, 1, MAX_TRIALS)
    seed = whole("seed", seed, 0, MAX_SEED)
    noise = select_errors(checked_noise(noise, chain), errors)
    model = ErrorModel(chain, noise)
    durations = command_durations(chain, len(commands), np.diff(times))
    check_work(trials * np.ceil(durations / model.trial_chain.substep).sum(), "fewer trials")
    if broken_limit:
        return _result(trials, Counter({broken_limit: trials}), "open", noise, [model], None)

    clock = times - max(times[0], 0.0)  # a stage's first corner begins just before time 0
    jitter_steps = steps or control_steps(clock, chain.dt)
    batch_size = trials_per_batch(model.noise, jitter_steps)
    random = np.random.default_rng(seed)
    failures: Counter[str] = Counter()
    for first in range(0, trials, batch_size):
        size = min(batch_size, trials - first)
        chains = model.draw(start, size, _batch_seed(seed, first))
        play_waveform(chains, clock, commands, model.noise, jitter_steps, random)
        if may_ring:
            settle(chains)
            failures += count_failures(chains, chains.bits_of(target))
        else:
            failures += failures_at_release(chains, chains.bits_of(target))
        progress(first + chains.size, trials, "bench trials")

    repeat = partial(
        drive_test,
        chain,
        start=start,
        target=target,
        times=times,
        commands=commands,
        trials=min(trials, _TRIALS_PER_ERROR),
        noise=noise,
        seed=seed,
        may_ring=may_ring,
        steps=steps,
    )
    return _result(trials, failures, "open", noise, [model], repeat)


def _trajectory_test(
    trajectory: Trajectory,
    trials: int,
    noise: Noise | None,
    agent: Agent | None,
    seed: int,
    progress: Progress,
    errors: ErrorNames,
) -> Reliability:
    if agent is not None:
        raise InputError("a simulated drive is tried open loop: leave out the agent")
    if trajectory.commands.ndim != 1:
        raise InputError("bench_test tries one simulated drive at a time: give it trajectory[i]")
    breach = drive_breach(trajectory.chain, trajectory.times, trajectory.commands)
    return drive_test(
        trajectory.chain,
        start=trajectory.start,
        target=trajectory.state,
        times=trajectory.times,
        commands=trajectory.commands,
        trials=trials,
        noise=noise,
        seed=seed,
        progress=progress,
        errors=errors,
        may_ring=True,
        broken_limit=breach.limit if breach else None,
    )


def _batch_seed(seed: int, first_trial: int) -> int:
    """Return the seed of a batch's first trial, from which its other trials count upwards.

    The shift leaves room for 2³² trials, so two values of `seed` never share one.
    """
    return (seed << 32) + first_trial


def _checked_protocols(protocols: Any) -> list[Protocol]:
    if isinstance(protocols, Score):
        protocols = protocols.transitions
    is_collection = isinstance(protocols, Iterable) and not isinstance(protocols, str)
    listed = list(protocols) if is_collection else [protocols]
    if not listed:
        raise InputError("bench_test needs a list of one protocol or more")
    for protocol in listed:
        if not isinstance(protocol, Protocol):
            raise InputError(
                "bench_test takes protocols, such as write gives, or one drive from simulate, "
                f"but not a {type(protocol).__name__}"
            )
    return listed


def _shared_noise(noise: Noise | None, chains: Iterable[Chain]) -> Noise:
    noises = {checked_noise(noise, chain) for chain in chains}
    if len(noises) > 1:
        raise InputError(
            "these protocols are for chains whose usual noise differs: give noise, or try each "
            "chain's protocols in a call of their own"
        )
    return noises.pop()


def _result(
    trials: int,
    failures: Counter[str],
    loop: str,
    noise: Noise,
    models: Sequence[ErrorModel],
    repeat: Callable[..., Reliability] | None,
) -> Reliability:
    """Gather the result. `repeat` runs fewer of the same trials, with the `errors` it is given."""
    largest: dict[str, Error] = {}
    for model in models:
        for name, error in model.errors.items():
            largest[name] = max(error, largest.get(name, error))
    return Reliability(
        trials=trials,
        survived=trials - failures.total(),
        loop=loop,
        noise=noise,
        fitted="fit" in largest,
        failures=dict(failures.most_common()),
        _errors=largest,
        _repeat=repeat,
    )


def _try_protocols(
    model: ErrorModel, protocols: Sequence[Protocol], agent: Agent | None, seed: int
) -> Counter[str]:
    """Try each of the `protocols` once, and count the causes of failure."""
    chains = model.draw([protocol.start for protocol in protocols], len(protocols), seed)
    targets = [protocol.target for protocol in protocols]
    if agent is None:
        driver = _replaying(model, chains, protocols)
    else:
        driver = _closed_loop(agent, model.noise, chains, targets)
    return failures_at_release(rollout(chains, driver), chains.bits_of(targets))


def _replaying(model: ErrorModel, chains: ChainBatch, protocols: Sequence[Protocol]) -> Driver:
    """Return the driver that plays each protocol open loop, on its own chain."""
    lengths = np.array([protocol.steps for protocol in protocols])
    commands = np.zeros((lengths.max(), len(protocols)))
    for j, protocol in enumerate(protocols):
        commands[: protocol.steps, j] = protocol.commands
    limit = model.chain.max_command
    jitter = model.draw_jitter(chains, len(commands))
    return open_loop(chains, commands.clip(-limit, limit, out=commands), lengths, jitter)


def _closed_loop(agent: Agent, noise: Noise, chains: ChainBatch, targets: list[str]) -> Driver:
    """Return the driver in which the agent writes each target, on its own chain."""
    chain = agent.chain
    batch = Batch(
        Settings(chains.chain, agent.observation, noise=noise), chains.size, chains=chains
    )
    observations = batch.place(chains.states[:, : chains.size].T, chains.bits_of(targets).T)
    goals = chain.model.rests(targets).T
    steps = 0

    def find_written(running: Flags) -> Flags:
        measured = batch.measured_states.T
        written = running & succeeded(chain, measured, goals)  # the cheap part of `is_written`
        for j in np.flatnonzero(written):
            deformations, velocities = measured[j].reshape(2, -1)
            written[j] = agent.is_written(deformations, velocities, targets[j])
        return written

    def act_and_measure(running: Flags) -> Flags:
        nonlocal observations, steps
        if steps > 0:
            batch.actions[:] = 0.0
            batch.actions[running] = agent.act(observations[running])
            observations = batch.step()[0]
            chains.note_step(diverged=batch.diverged)
        steps += 1
        return find_written(running) | (steps > chain.max_steps)

    return act_and_measure
