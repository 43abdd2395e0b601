"""Does SAC master the damping eta = 10 sooner by a ladder than from nothing?

    python benchmarks/transfer.py --seeds 0 1 2 --budget 1500000

Both runs of a seed have the same model, the same constant learning rate and the same budget of
steps in all. The ladder begins untrained at η = 2, and its steps on every rung count. A run ends
once its policy has written and held all 56 transitions at η = 10, or when the budget is spent.
"""

import argparse
import time

import torch
from stable_baselines3 import SAC

from gym_bistable.training import BatchedVecEnv, TransferCallback

EASY_ETA = 2.0
HARD_ETA = 10.0
RUNG_SHARE = 0.4  # of the budget: the most that any one rung of the ladder may take


def make_sac(seed):
    return SAC(
        "MlpPolicy",
        BatchedVecEnv(64, eta=HARD_ETA, require_hold=True),
        learning_rate=0.002,
        learning_starts=10_000,
        batch_size=256,
        gradient_steps=4,
        n_steps=3,
        tau=0.05,
        ent_coef="auto_0.01",
        policy_kwargs={"net_arch": [64, 64, 64], "activation_fn": torch.nn.SiLU},
        seed=seed,
        device="cpu",
    )


def run(name, etas, rung_budget, seed, arguments):
    """Train one model, and return its line of results."""
    callback = TransferCallback(
        etas, budget=rung_budget, min_steps=0, score_every=arguments.score_every, verbose=0
    )
    began = time.process_time()
    make_sac(seed).learn(arguments.budget, callback)
    seconds = time.process_time() - began
    steps = sum(stage.timesteps for stage in callback.stages)
    last = callback.stages[-1]
    is_mastered = last.eta == HARD_ETA and last.score.complete
    verdict = "mastered" if is_mastered else "not mastered"
    return (
        f"seed {seed}, {name}: {verdict} after {steps:,} steps and {seconds:.0f} s of processor "
        f"time; best at eta = {last.eta:g}: {last.score}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--budget", type=int, default=1_500_000, help="the most steps in a run")
    parser.add_argument("--score-every", type=int, default=20_000, help="steps between scorings")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    rung_budget = int(RUNG_SHARE * arguments.budget)
    for seed in arguments.seeds:
        print(run("ladder", [EASY_ETA, HARD_ETA], rung_budget, seed, arguments), flush=True)
        print(run("from nothing", [HARD_ETA], arguments.budget, seed, arguments), flush=True)


if __name__ == "__main__":
    main()
