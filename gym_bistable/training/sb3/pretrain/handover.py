"""The pipeline's last phase: SB3's TD3 takes the best agent, fits critics to it, and trains on."""

import dataclasses
from pathlib import Path

from gym_bistable.common.progress import Progress
from gym_bistable.training.runs.folder import Job
from gym_bistable.training.runs.history import History
from gym_bistable.training.runs.stage import Stage
from gym_bistable.training.sb3.jobs.zoo_model import learn, log_to_tensorboard, make_model
from gym_bistable.training.sb3.scoring.score_callback import ScoreCallback


def hand_over(job: Job, history: History, out: Path, began: float, progress: Progress) -> Stage:
    """Go on with `history`, whose clock `began` at that `time.perf_counter`, and close it.

    This takes seconds, so a resumed run repeats it whole.
    """
    model, callbacks = make_model(dataclasses.replace(job, start=history.best))
    if job.tensorboard:
        log_to_tensorboard(model, out)
    scorer = _Continuation(history, out, began, progress)
    others = [callback for callback in callbacks if not isinstance(callback, ScoreCallback)]
    learn(model, int(job.recipe["n_timesteps"]), [*others, scorer])
    return scorer.stages[0]


class _Continuation(ScoreCallback):
    """Scores TD3 into the pipeline's history, as if the two were one run."""

    def __init__(self, history: History, out: Path, began: float, progress: Progress) -> None:
        super().__init__(history.best, out)
        self.histories = [history]
        self._report = progress
        self._first_step = -history.curve[-1]["timesteps"]
        self._began = began

    def _on_training_start(self) -> None:
        assert self.agent is not None
        self._load(self.agent)
        self._take_over(needs_critics=not self.agent.critics)

    def _on_rollout_start(self) -> None:
        super()._on_rollout_start()
        model = self.model
        self._report(model.num_timesteps, model._total_timesteps, f"TD3: {self.history.note()}")

    def _close(self, ending: str) -> None:
        self._score_if_new()
        super()._close("mastered" if self.history.mastered else ending)
