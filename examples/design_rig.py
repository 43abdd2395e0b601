"""Design four cells for a shaker of 10 g and 12 mm, so that every state survives 5% scatter.

A pulse that flips one cell of a table flips every weaker cell too. So four pulses of rising
strength, and their mirror images, write any state: the strongest wrong cell is written first.
Optuna widens the range of amplitudes in which each pulse does its job. Real trials come last.
"""

from statistics import harmonic_mean

import numpy as np
import optuna

from gym_bistable import Cell, Chain, bench_test, save_chain, simulate, write

DT = 0.002  # s
SHAKER = {"max_acceleration": 98, "travel": [-0.006, 0.006], "lag": 0.001, "dt": DT}
AMPLITUDES = np.geomspace(3, 93, 200)  # m/s²
STROKES = np.array([0.003, 0.0055])  # m
PULSE_STATES = ["1000", "1100", "1110", "1111"]


def design(trial):
    """Only ratios to the mass enter the motion, so Optuna chooses those, and the parts follow."""
    weakest = trial.suggest_float("weakest", 3, 10, log=True)  # m/s² that switch the first cell
    step = trial.suggest_float("step", 1.5, 2.8, log=True)  # scatter is relative, so steps are too
    well = round(trial.suggest_float("well", 0.001, 0.0025, log=True), 5)  # 1 mm can be printed
    cells = []
    for i in range(4):
        threshold = weakest * step**i
        damping_ratio = trial.suggest_float(f"damping_{i + 1}", 0.1, 1.0, log=True)
        mass = 0.03 * (20 / threshold) ** 0.5  # keeps both masses and forces easy to build
        stiffness = mass * threshold / (2 / 27**0.5 * well**3)
        dashpot = 2 * damping_ratio * (2 * stiffness * well**2 * mass) ** 0.5
        parts = {"mass": mass, "stiffness": stiffness, "dashpot": dashpot}
        rounded = {key: float(f"{value:.3g}") for key, value in parts.items()}
        cells.append(Cell(delta0=well, delta1=well, **rounded))
    return Chain(cells=cells, layout="table", drive="stage", eta=0, max_steps=600, **SHAKER)


def margins(chain):
    """Return the share by which the amplitude of each of the four pulses may err either way."""
    amplitudes, strokes = (x.reshape(-1, 1) for x in np.meshgrid(AMPLITUDES, STROKES))
    # A pulse speeds the table up evenly, and stops it as hard. The way back can be slow.
    half_times = np.sqrt(strokes / amplitudes)
    times = np.arange(0, 2 * half_times.max() + DT, DT)
    speeds = amplitudes * np.maximum(half_times - np.abs(times - half_times), 0)
    pulses = np.diff(speeds) / DT
    # The cells are independent, so these two starts show what a pulse does to any state.
    from_zeros, from_ones = (simulate(pulses, x, chain) for x in ("0000", "1111"))
    harmless = (from_ones.state == "1111") & from_ones.within_limits
    widths = []
    for state in PULSE_STATES:
        works = (harmless & (from_zeros.state == state)).reshape(len(STROKES), -1)
        width = works.sum(axis=1).max() * np.log(AMPLITUDES[1] / AMPLITUDES[0])
        widths.append(width if state == "1111" else width / 2)  # 1111 cannot be overdone
    return np.expm1(widths)


def score(trial):
    """Return a harmonic mean, which the narrowest margin rules even while some are zero."""
    return harmonic_mean(margins(design(trial)) + 0.01)


def main(designs=400, states=tuple(f"{number:04b}" for number in range(1, 16))):
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(seed=0)
    study = optuna.create_study(direction="maximize", sampler=sampler)
    study.optimize(score, n_trials=designs)
    chain = design(study.best_trial)
    save_chain(chain, "designed_table.toml")
    print(f"Saved designed_table.toml. A pulse may err by {margins(chain).min():.0%}.", flush=True)

    for state in states:
        protocols = write("0000", state, chain), write(state, "0000", chain)
        written, reset = (bench_test([protocol], 1000).share for protocol in protocols)
        print(f"{state}: written in {written:.1%} of trials, and reset in {reset:.1%}", flush=True)


if __name__ == "__main__":
    main()
