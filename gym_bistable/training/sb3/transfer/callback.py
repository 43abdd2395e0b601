"""The callback that transfers a model along a ladder or a ramp of damping."""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.control.agent import Agent
from gym_bistable.envs.settings import check_adjustable, representative_chain
from gym_bistable.files.npz import Arrays
from gym_bistable.files.text import PathLike
from gym_bistable.physics.chain import Chain
from gym_bistable.policies.loading import as_agent
from gym_bistable.training.curriculum import (
    BUDGET,
    MIN_STEPS,
    check_rung_values,
    halfway,
    rung_names,
)
from gym_bistable.training.damping_ramp import Losses, check_losses
from gym_bistable.training.recipes import MAX_TIMESTEPS
from gym_bistable.training.runs.history import History
from gym_bistable.training.runs.stage import RESULT_FILE
from gym_bistable.training.sb3.callback_tree import evaluators
from gym_bistable.training.sb3.env_chains import AnyEnv
from gym_bistable.training.sb3.model_transfer import has_learned, restart_episodes, set_schedule
from gym_bistable.training.sb3.scoring.score_callback import SCORE_EVERY, ScoreCallback
from gym_bistable.training.sb3.transfer.ladder import Ladder
from gym_bistable.training.sb3.transfer.ramp import Ramp

HALVINGS = 6
RAMP_SCORINGS = 20  # the most in a run with a ramp, by default
RAMP_FINALISTS = 5  # the policies that are scored again at its end


class TransferCallback(ScoreCallback):
    """Transfers a model from an easy chain to a hard one, and leaves its best policy in it.

    It takes TD3, DDPG, SAC, TQC and PPO, with any policy and wrappers. The policy is scored by the
    package's success rule, from rest and without noise. There are two modes.

    A **ladder** (`etas` or `find_ladder`) trains on one value after another. A rung ends as
    "mastered" once a policy has held every transition and `min_steps` have passed, or else as
    "budget". Its best policy starts the next rung: every episode restarts, any replay buffer is
    emptied and refilled, and the learning-rate schedule begins anew. Evaluation environments
    follow the ladder. Training stops after the last rung.

    A **ramp** (`ramp`) begins with higher losses, and lowers them steadily to the chain's own.
    Episodes, the buffer and the schedule go on undisturbed, and all scoring and evaluation are on
    the real chain. The run is one stage. At its end, the five best policies are scored again on up
    to 4,096 transitions, and the winner stays in the model.

    Another `learn` of the same model goes on where the last one ended. Another model begins anew.
    After Ctrl-C, rl-zoo3 saves the best policy. Elsewhere, call `on_training_end()` to get it.

    Args:
        etas: The ladder's values of `parameter`, in order. By default they are dampings (kg/s).
            Rungs are added where a jump is too wide.
        agent: An `Agent`, or its path, to start a TD3 or DDPG model from. By default training
            starts from the model as it is, new or trained.
        budget: The most steps on one rung, rounded up to a rollout.
        min_steps: The fewest steps on one rung.
        out: A folder for each stage's `model.zip`, `vecnormalize.pkl`, agent, curve and result.
            Each rung gets a folder in it. Under rl-zoo3, a ladder uses the run's by default.
        eval_env: An environment that should follow the ladder, as those of `EvalCallback`s do.
        score_every: The steps between two scorings. By default 10,000, or with a ramp a twentieth
            of the run if that is more.
        about: What each agent's file records about its making.
        verbose: 1 prints the outcome of each rung, and 0 nothing.
        parameter: What the values of `etas` are: any name that `set_parameter` takes, such as
            "max_force", "rest_share" or "force_noise".
        find_ladder: Whether to find the way to `etas`, by default the environment's own value. A
            new model starts at the chain's natural damping, or for another parameter at the first
            of `etas`. A rung that spends its budget is tried again after one half as far from the
            last that was mastered, up to six times in a run.
        ramp: The share of the run, from 0 to 1, over which the losses fall. With 0, the callback
            only keeps the best policy.
        ramp_from: The starting values (kg/s) of "eta", "dashpot" or "coupling_dashpot", each one
            number or a list by cell. A cell that is more damped keeps its own value, and a loss
            that `vary` draws is left alone. By default they are chosen to suit the chain.

    Attributes:
        stages: The outcome of each rung, or of the ramp. A stage's `agent` is None where no
            `Agent` can represent the model.
        rungs: The ladder's values, with those that were added.
        replace: Whether results that are already in `out` may be overwritten.

    Raises:
        InputError: If the arguments do not describe one ladder or one ramp. As `learn` begins, if
            the environment cannot take a value, or `out` already has a result.
    """

    def __init__(
        self,
        etas: Sequence[float] | None = None,
        agent: Agent | PathLike | None = None,
        budget: int = BUDGET,
        min_steps: int = MIN_STEPS,
        out: PathLike | None = None,
        eval_env: AnyEnv | None = None,
        score_every: int | None = None,
        about: Mapping[str, object] | None = None,
        verbose: int = 1,
        parameter: str = "eta",
        find_ladder: bool = False,
        ramp: float | None = None,
        ramp_from: Losses | None = None,
    ) -> None:
        if ramp is None:
            if ramp_from is not None:
                raise InputError("ramp_from needs a ramp, such as ramp=0.4")
            if etas is None and not find_ladder:
                raise InputError("TransferCallback needs etas, find_ladder=True, or a ramp")
        elif etas is not None or find_ladder or parameter != "eta" or eval_env is not None:
            raise InputError("a ramp takes no etas, find_ladder, parameter or eval_env")
        elif real("ramp", ramp, zero_ok=True) > 1:
            raise InputError(f"ramp is a share of the run, from 0 to 1, not {ramp}")
        self.ramp = ramp
        self.ramp_from = None if ramp_from is None else check_losses(ramp_from)
        self.parameter = check_adjustable(parameter)
        self.etas = [] if etas is None else check_rung_values(etas, parameter)
        self.find_ladder = find_ladder
        self.budget = whole("budget", budget, 1, MAX_TIMESTEPS)
        self.min_steps = whole("min_steps", min_steps, 0, MAX_TIMESTEPS)
        self.eval_env = eval_env
        self.replace = False
        self._has_own_interval = score_every is not None
        self._zoo_folder: Path | None = None
        super().__init__(
            agent=as_agent(agent),
            out=None if out is None else Path(out),
            score_every=SCORE_EVERY if score_every is None else score_every,
            about=about,
        )
        self.verbose = verbose

    def _forget_stages(self) -> None:
        super()._forget_stages()
        self.rungs: list[float] = []
        self._ladder = Ladder(self.parameter, self.etas, self.find_ladder)
        self._ramp = None if self.ramp is None else Ramp(self.ramp, self.ramp_from)
        if self.out is self._zoo_folder:
            self.out = None

    @property
    def record(self) -> History:
        """The name that release 0.1 gave to `history`."""
        return self.history

    @property
    def records(self) -> list[History]:
        """The name that release 0.1 gave to `histories`."""
        return self.histories

    def folder(self, index: int) -> Path | None:
        """Return the folder for the files of the stage with this index, if there is one."""
        out = super().folder(index)
        if out is None or self._ramp:
            return out
        return out / rung_names(self.rungs, self.parameter)[index]

    def progress(self) -> tuple[int, int, str]:
        """Return the work done, the work in all, and a few words for a progress bar."""
        if self._ramp:
            return super().progress()
        name = "η" if self.parameter == "eta" else self.parameter
        note = f"{name} = {self._rung:g}, step {self.steps:,}: {self.history.note()}"
        return len(self.histories) - 1, len(self.rungs), note

    @property
    def _rung(self) -> float:
        return self.rungs[len(self.histories) - 1]

    def _on_training_start(self) -> None:
        if self._ramp:
            self._start_ramp(self._ramp)
        else:
            self._start_ladder()

    def _start_ramp(self, ramp: Ramp) -> None:
        ramp.attach(self.model)
        if not self._has_own_interval:
            self.score_every = max(SCORE_EVERY, self.model._total_timesteps // RAMP_SCORINGS)
        if self.histories:  # a checkpoint's episodes are those of the chain as it then was
            ramp.apply()
            return
        self._check_unused(stages=1)
        self._open(self.agent, is_trained=self.agent is not None, finalists=RAMP_FINALISTS)
        if has_learned(self.model):
            self._score_if_new()

    def _start_ladder(self) -> None:
        followers = evaluators(self.locals.get("callback"))
        self._ladder.attach(self.model, followers, self.eval_env)
        if self.histories:
            if self.stop:
                warnings.warn("the ladder is finished, so training stops at once", stacklevel=2)
            self._ladder.move_to(self._rung)
            return
        is_trained = self.agent is not None or has_learned(self.model)
        self.rungs = self._ladder.plan(self.agent, is_trained)
        folders = [x.best_model_save_path for x in followers if x.best_model_save_path]
        if self.out is None and folders:
            self.out = self._zoo_folder = Path(folders[0])
        self._check_unused(stages=len(self.rungs))
        self._climb(self.agent, is_trained)

    def _check_unused(self, stages: int) -> None:
        for index in range(stages):
            folder = self.folder(index)
            if folder and not self.replace and (folder / RESULT_FILE).exists():
                what = "run" if self._ramp else "rung"
                raise InputError(f"{folder} already holds a {what}: choose another folder")

    def _scored_chain(self) -> Chain:
        if self._ramp:
            return representative_chain(self._ramp.real_settings())
        return super()._scored_chain()

    def _refill_steps(self) -> int:
        """Use at most half of a rung's budget, so that the rest is left for learning."""
        return min(super()._refill_steps(), math.ceil(self.budget / 2))

    def _climb(self, agent: Agent | None, is_trained: bool) -> None:
        """Begin the next rung."""
        self._ladder.move_to(self.rungs[len(self.histories)])
        self._ladder.reset_evaluators()
        restart_episodes(self.model)
        self.model._current_progress_remaining = 1.0
        self._open(agent, is_trained)

    def _on_rollout_start(self) -> None:
        super()._on_rollout_start()
        if self._ramp:
            self._ramp.advance()
            return
        is_mastered = self.history.mastered and self.steps >= self.min_steps
        if not self.stop and (is_mastered or self.steps >= self.budget):
            self._finish_rung()

    def _finish_rung(self) -> None:
        self._score_if_new()
        is_mastered = self.history.mastered
        self._close("mastered" if is_mastered else "budget")
        if self.verbose:
            stage = self.stages[-1]
            outcome = "mastered" if is_mastered else "budget spent"
            rung = f"{self.parameter} = {self._rung:g}"
            print(f"{rung}: {outcome} after {stage.timesteps:,} steps; {stage.score}")
        if self.find_ladder and not is_mastered:
            self._step_back()
        self.stop = len(self.histories) == len(self.rungs)
        if not self.stop:
            self._climb(agent=None, is_trained=True)

    def _step_back(self) -> None:
        """Go back to the last policy that mastered a rung, and add a rung on the way from there."""
        done = len(self.histories)
        mastered = [i for i, history in enumerate(self.histories) if history.mastered]
        if done - len(mastered) > HALVINGS:
            return
        failed = self._rung
        if not mastered:  # with no way back, the first rung goes on
            self.rungs.insert(done, failed)
            return
        self.rungs[done:done] = [halfway(self.rungs[mastered[-1]], failed), failed]
        self._restore_best(self.histories[mastered[-1]])

    def _on_rollout_end(self) -> None:
        if not self._ramp:
            set_schedule(self.model, progress_remaining=max(0.0, 1 - self.steps / self.budget))

    def _ending_with_learn(self) -> str:
        return super()._ending_with_learn() if self._ramp else "stopped"

    def _on_training_end(self) -> None:
        if self._ramp:
            self._ramp.lift()
        elif self.verbose and self.histories and self.history.ending is None:
            print(f"Training ended on rung {len(self.histories)} of {len(self.rungs)}")
        super()._on_training_end()

    def pack(self) -> tuple[dict[str, Any], Arrays]:
        """Return the callback's state for a checkpoint, as JSON and as arrays.

        Raises:
            InputError: If no `Agent` can be made of the model.
        """
        state, arrays = super().pack()
        state["rungs"] = self.rungs
        if self._ramp:
            state["ramp_changes_left"] = self._ramp.changes_left
        return state, arrays

    def restore(self, state: Mapping[str, Any], arrays: Arrays) -> None:
        """Go on from the `state` and `arrays` that `pack` returned. Call it before `learn`."""
        self.rungs = state.get("rungs", [])
        if self._ramp:
            self._ramp.changes_left = state.get("ramp_changes_left", 0)
        super().restore(state, arrays)
