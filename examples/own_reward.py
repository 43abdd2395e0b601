"""Train on a reward and an observation of your own with RL Baselines3 Zoo, and score the result.

own_reward.yml names the two functions. Each receives arrays with a row for each environment.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np


def reward(step):
    distance = np.linalg.norm(step.offsets, axis=1)  # from rest in the target, in tolerances
    return step.success - 0.05 * np.log1p(distance / 5) - 0.005 * step.action**2


def observation(state):
    return np.hstack([np.arcsinh(state.offsets / 8), 2 * state.target - 1])


def run(command, folder):
    """Run `python -m command folder` beside this file, from where Python can import it."""
    line = [sys.executable, "-m", *command.split(), folder]
    return subprocess.check_output(line, cwd=Path(__file__).parent, text=True)


if __name__ == "__main__":
    logs = Path("logs").resolve()
    run(
        "rl_zoo3.train --algo td3 --env BistableChain-v0 --gym-packages gym_bistable "
        "--conf-file own_reward.yml --device cpu --num-threads 1 --seed 0 --log-folder",
        logs,
    )
    newest_run = max(logs.glob("td3/BistableChain-v0_*"), key=lambda path: path.stat().st_mtime)
    # Scoring imports the observation that the run names, and so needs --allow-pickle.
    print(run("gym_bistable benchmark three --allow-pickle --agent", newest_run))
