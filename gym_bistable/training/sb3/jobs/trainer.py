"""Runs a `Job` on SB3's TD3, with checkpoints."""

import warnings

from stable_baselines3.common.callbacks import BaseCallback

from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import Progress
from gym_bistable.training.runs.folder import Job, RunFolder
from gym_bistable.training.runs.stage import Stage
from gym_bistable.training.sb3.jobs.model_state import check_resumable, pack_model, restore_model
from gym_bistable.training.sb3.jobs.zoo_model import (
    UNTIL_STOPPED,
    learn,
    log_to_tensorboard,
    make_model,
)
from gym_bistable.training.sb3.scoring.score_callback import FOR_THE_ZOO, ScoreCallback
from gym_bistable.training.sb3.transfer.callback import TransferCallback


class TD3Trainer(BaseCallback):
    """Runs a job, and joins it as a callback to report progress and to save checkpoints.

    Building one checks the recipe, and writes nothing.
    """

    def __init__(self, job: Job, folder: RunFolder) -> None:
        super().__init__()
        self.job = job
        self.folder = folder
        self.learner, callbacks = make_model(job)
        self.other_callbacks = [x for x in callbacks if not isinstance(x, ScoreCallback)]
        self.scorer = self._choose_scorer([x for x in callbacks if isinstance(x, ScoreCallback)])
        check_resumable(self.learner)

    def _choose_scorer(self, in_recipe: list[ScoreCallback]) -> ScoreCallback:
        """Return the callback that scores the run. A recipe may bring one only for its ramp."""
        job = self.job
        out = self.folder.path
        ramps = [x for x in in_recipe if isinstance(x, TransferCallback) and x.ramp is not None]
        n_allowed = 1 if ramps else 0
        if len(in_recipe) > n_allowed:
            raise InputError(FOR_THE_ZOO)
        if job.ladder is not None:
            if ramps and ramps[0].ramp:
                warnings.warn(
                    "transfer sets the damping itself, so the recipe's ramp has no effect.",
                    stacklevel=2,
                )
            ladder = TransferCallback(
                **job.ladder, agent=job.start, out=out, about=job.about, verbose=0
            )
            ladder.replace = True
            return ladder
        if not ramps:
            return ScoreCallback(job.start, out, about=job.about)
        scorer = ramps[0]
        scorer.agent = job.start or scorer.agent
        scorer.out = out
        scorer.about = job.about
        scorer.verbose = 0
        return scorer

    def run(self, progress: Progress) -> list[Stage]:
        """Train from the folder's checkpoint, or else from the start, and return every stage."""
        self.progress = progress
        self.checkpoint = self.folder.load_checkpoint()
        if self.checkpoint:
            state, arrays = self.checkpoint
            with self.folder.reading_checkpoint():
                self.scorer.restore(state["keeper"], arrays)  # the scorer's stored name
        if self.job.tensorboard:
            log_to_tensorboard(self.learner, self.folder.path)
        steps = UNTIL_STOPPED if self.job.ladder else int(self.job.recipe["n_timesteps"])
        learn(self.learner, steps, [*self.other_callbacks, self.scorer, self])
        return self.scorer.stages

    def _on_training_start(self) -> None:
        if self.checkpoint:  # only now: `learn` has just reset the environments and the counters
            state, arrays = self.checkpoint
            with self.folder.reading_checkpoint():
                restore_model(self.learner, self.other_callbacks, state["model"], arrays)
            self.checkpoint = None

    def _on_rollout_start(self) -> None:
        self.progress(*self.scorer.progress())
        if self.folder.checkpoint_due() and not self.scorer.stop:
            self._save_checkpoint()

    def _save_checkpoint(self) -> None:
        """Save the checkpoint, and the present stage's best agent and curve so far."""
        scorer_state, scorer_arrays = self.scorer.pack()
        model_state, model_arrays = pack_model(self.learner, self.other_callbacks)
        state = {"keeper": scorer_state, "model": model_state}
        self.folder.save_checkpoint(state, {**scorer_arrays, **model_arrays})
        present_stage = len(self.scorer.histories) - 1
        if path := self.scorer.folder(present_stage):
            self.scorer.history.save(path)

    def _on_step(self) -> bool:
        return True
