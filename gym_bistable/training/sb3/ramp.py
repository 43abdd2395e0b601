"""Moves a model's training environments down a ramp of damping."""

import math
import warnings

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from gym_bistable.physics.parameters import split_name
from gym_bistable.training.damping_ramp import Losses, initial_losses, ramped
from gym_bistable.training.sb3.env_chains import chains_of, set_chains, settings_of

CHANGES = 150  # of the losses, from the top of a ramp to its foot


class Ramp:
    """Lowers the losses over the first `share` of a run, from `initial` or from their defaults.

    Its clock is that of the model's learning-rate schedule.
    """

    def __init__(self, share: float, initial: Losses | None) -> None:
        self.share = share
        self.initial = initial
        self.changes_left = CHANGES if share else 0
        self._applied = 0  # the `changes_left` that the environments stand at

    def attach(self, model: BaseAlgorithm, env: VecEnv) -> None:
        """Take note of the real chains, as `learn` begins. This does not change them yet."""
        self._model = model
        self._env = env
        self.lift()
        self.real_chains = chains_of(env)
        self._losses = self._unvaried_losses()
        ramped(self.real_chains[0], self._losses, remaining=1.0)  # refuses what cannot be raised
        # A loaded model still has the progress of the run that saved it.
        model._update_current_progress_remaining(model.num_timesteps, model._total_timesteps)
        self._run_ahead = model._current_progress_remaining

    def _unvaried_losses(self) -> Losses:
        settings = settings_of(self._env)
        varied = {split_name(name)[0] for name in settings.vary or ()}
        losses = self.initial
        if losses is None:
            losses = initial_losses(settings.family.middle if settings.family else settings.chain)
        elif clashes := sorted(varied & losses.keys()):
            warnings.warn(f"the ramp leaves {clashes[0]} alone, since vary draws it", stacklevel=2)
        return {name: value for name, value in losses.items() if name not in varied}

    def advance(self) -> None:
        """Give the environments the losses that are due at this point of the run."""
        if self.changes_left:
            run_done = 1 - self._model._current_progress_remaining / self._run_ahead
            due = math.ceil(CHANGES * (1 - run_done / self.share))
            self.changes_left = max(0, min(self.changes_left, due))
        self.apply()

    def apply(self) -> None:
        """Put the environments where `changes_left` says."""
        self._move_to(self.changes_left)

    def lift(self) -> None:
        """Give the environments their real chains back."""
        self._move_to(0)

    def _move_to(self, changes_left: int) -> None:
        if changes_left == self._applied or not self._losses:
            return
        raised = {}
        for chain in self.real_chains:
            if id(chain) not in raised:
                raised[id(chain)] = ramped(chain, self._losses, changes_left / CHANGES)
        set_chains(self._env, [raised[id(chain)] for chain in self.real_chains])
        self._applied = changes_left
