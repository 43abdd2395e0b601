"""Moves a model's training environments down a ramp of damping."""

import dataclasses
import math
import warnings

from stable_baselines3.common.base_class import BaseAlgorithm

from gym_bistable.common.errors import InputError
from gym_bistable.envs.settings import Settings
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.parameters import split_name
from gym_bistable.training.damping_ramp import Losses, initial_losses, ramped
from gym_bistable.training.sb3.env_chains import chains_of, note_rung, set_chains, settings_of

CHANGES = 150  # of the losses, from the top of a ramp to its foot


class Ramp:
    """Lowers the losses over the first `share` of a run, from `initial` or from their defaults.

    Its clock is that of the model's learning-rate schedule.
    """

    def __init__(self, share: float, initial: Losses | None) -> None:
        self.share = share
        self.initial = initial
        self.changes_left = CHANGES if share else 0
        self._applied = 0  # the `changes_left` at which the environments stand
        self._real_chains: list[Chain] = []
        self._raised_chains: list[Chain] = []

    def attach(self, model: BaseAlgorithm) -> None:
        """Take note of the model, as `learn` begins. This leaves it on the real chains."""
        assert model.env is not None
        self.lift()
        self._model = model
        self._env = model.env
        self._losses = self._unvaried_losses()
        ramped(self.real_settings().chain, self._losses, remaining=1.0)  # refuses bad losses
        note_rung(model, "eta", None)  # that of an earlier ladder
        # A loaded model still has the progress of the run that saved it.
        model._update_current_progress_remaining(model.num_timesteps, model._total_timesteps)
        self._run_ahead = model._current_progress_remaining

    def _unvaried_losses(self) -> Losses:
        settings = self.real_settings()
        varied = {split_name(name)[0] for name in settings.vary or ()}
        losses = self.initial
        if losses is None:
            losses = initial_losses(settings.family.middle if settings.family else settings.chain)
        elif clashes := sorted(varied & losses.keys()):
            warnings.warn(f"the ramp leaves {clashes[0]} alone, since vary draws it", stacklevel=2)
        return {name: value for name, value in losses.items() if name not in varied}

    def real_settings(self) -> Settings:
        """Return the first copy's settings, as they are without the ramp."""
        settings = settings_of(self._env)
        if not self._applied:
            return settings
        return dataclasses.replace(settings, chain=self._real_chains[0])

    def advance(self) -> None:
        """Give the environments the losses that are due at this point of the run."""
        if self.changes_left:
            run_done = 1 - self._model._current_progress_remaining / self._run_ahead
            due = math.ceil(CHANGES * (1 - run_done / self.share))
            self.changes_left = max(0, min(self.changes_left, due))
        self.apply()

    def apply(self) -> None:
        """Put the environments where `changes_left` says."""
        if self.changes_left == self._applied or not self._losses:
            return
        present = chains_of(self._env)
        if not self._applied:
            self._real_chains = present
        elif present != self._raised_chains:
            raise InputError(
                "the environment's chain was changed during the ramp, which would undo that: "
                "change it after the ramp, or use ramp=0"
            )
        remaining = self.changes_left / CHANGES
        distinct = {id(chain): chain for chain in self._real_chains}
        raised = {key: ramped(chain, self._losses, remaining) for key, chain in distinct.items()}
        self._raised_chains = [raised[id(chain)] for chain in self._real_chains]
        self._applied = self.changes_left
        set_chains(self._env, self._raised_chains)

    def lift(self) -> None:
        """Give the environments their real chains back."""
        if self._applied:
            set_chains(self._env, self._real_chains)
            self._applied = 0
