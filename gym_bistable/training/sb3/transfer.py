"""The callback that carries an agent along a ladder of dampings, or of another parameter."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import VecEnv

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.control.agent import Agent
from gym_bistable.envs.batch import Observations
from gym_bistable.envs.settings import check_carried
from gym_bistable.files.npz import Arrays
from gym_bistable.files.text import PathLike
from gym_bistable.policies.loading import as_agent
from gym_bistable.training.curriculum import (
    BUDGET,
    MIN_STEPS,
    check_etas,
    halfway,
    ladder,
    rung_names,
)
from gym_bistable.training.damping_ramp import Losses, check_losses
from gym_bistable.training.recipes import MAX_TIMESTEPS
from gym_bistable.training.sb3.callback_tree import evaluators
from gym_bistable.training.sb3.ramp import Ramp
from gym_bistable.training.sb3.score_callback import ScoreCallback

HALVINGS = 6
SCORE_EVERY = 10_000  # steps, by default
RAMP_SCORINGS = 50  # the most in a run with a ramp, by default
RAMP_FINALISTS = 6  # the actors that are scored again at its end


class TransferCallback(ScoreCallback):
    """Moves a TD3 run through the dampings `etas`, carrying the actor, critics and their targets.

    A rung ends as "mastered" once an agent has solved and held every transition and `min_steps`
    have passed, or else as "budget". Its best agent starts the next rung: every episode
    restarts, the replay buffer is emptied, and the carried actor refills it before any update.
    Training stops after the last rung, and `stages` has the outcome of each.

    | argument | meaning |
    |---|---|
    | `etas` | the dampings (kg/s), in order; rungs are added where a jump is too wide |
    | `agent` | an `Agent` or its path to start from; by default the model, new or trained |
    | `budget`, `min_steps` | the most and the fewest steps on one rung, rounded up to a rollout |
    | `out` | a folder for each rung's files; under rl-zoo3, by default the run's own |
    | `eval_env` | another environment that should follow; those of `EvalCallback`s always do |
    | `score_every` | steps between two scorings |
    | `parameter` | another key of the chain, such as "max_force", whose values `etas` then lists |
    | `find_ladder` | whether to find the way to `etas`, which is by default the environment's own |

    To find its way, a new model starts at the chain's natural damping, or for another parameter at
    the first of `etas`. A rung that spends its budget is tried again after one half as far from the
    last that was mastered, up to `HALVINGS` times in a run.

    A learning-rate schedule runs anew over each rung's budget.
    """

    def __init__(
        self,
        etas: Sequence[float] | None = None,
        agent: Agent | PathLike | None = None,
        budget: int = BUDGET,
        min_steps: int = MIN_STEPS,
        out: PathLike | None = None,
        eval_env: VecEnv | gymnasium.Env[Observations, ArrayLike] | None = None,
        score_every: int | None = None,
        about: Mapping[str, object] | None = None,
        verbose: int = 1,
        parameter: str = "eta",
        find_ladder: bool = False,
        ramp: float | None = None,
        ramp_from: Losses | None = None,
    ) -> None:
        interval = SCORE_EVERY if score_every is None else score_every
        super().__init__(as_agent(agent), None if out is None else Path(out), interval, about)
        self._default_interval = score_every is None
        self.ramp = ramp
        self._ramp = None
        if ramp is not None:
            if etas is not None or find_ladder or parameter != "eta" or eval_env is not None:
                raise InputError("a ramp takes no etas, find_ladder, parameter or eval_env")
            if real("ramp", ramp, zero_ok=True) > 1:
                raise InputError(f"ramp is a share of the run, from 0 to 1, not {ramp}")
            self._ramp = Ramp(ramp, None if ramp_from is None else check_losses(ramp_from))
        elif ramp_from is not None:
            raise InputError("ramp_from needs a ramp, such as ramp=0.4")
        elif etas is None and not find_ladder:
            raise InputError("TransferCallback needs etas, find_ladder=True, or a ramp")
        self.etas = [] if etas is None else check_etas(etas)
        self.parameter, self.find_ladder = check_carried(parameter), find_ladder
        self.budget = whole("budget", budget, 1, MAX_TIMESTEPS)
        self.min_steps = whole("min_steps", min_steps, 0, MAX_TIMESTEPS)
        self.eval_env, self.verbose = eval_env, verbose
        self.rungs: list[float] = []
        self.replace = False  # a resumed run may repeat the rungs since its last checkpoint
        self._evaluators: list[EvalCallback] = []

    # The names that release 0.1 gave to `history` and `histories`.
    record = property(attrgetter("history"))
    records = property(attrgetter("histories"))

    def folder(self, index: int) -> Path | None:
        if self._ramp:
            return self.out and Path(self.out)
        return self.out and self.out / rung_names(self.rungs, self.parameter)[index]

    def progress(self) -> tuple[int, int, str]:
        if self._ramp:
            return super().progress()
        index = len(self.histories) - 1
        name = "η" if self.parameter == "eta" else self.parameter
        note = f"{name} = {self.rungs[index]:g}, step {self.steps:,}: {self.history.note()}"
        return index, len(self.rungs), note

    def _start_ramp(self, ramp: Ramp) -> None:
        model = self.model
        ramp.attach(model, self.training_env)
        if self._default_interval:
            self.score_every = max(SCORE_EVERY, model._total_timesteps // RAMP_SCORINGS)
        vars(model).pop("bistable_eta", None)  # the rung of an earlier run
        if self.histories:  # a checkpoint's episodes are those of the chain as it then was
            ramp.apply()
            return
        self._open(self.agent, carried=self.agent is not None, finalists=RAMP_FINALISTS)
        if model._n_updates:
            self._score_if_new()

    def _present_agent(self) -> Agent:
        agent = super()._present_agent()
        return agent.on(self._ramp.real_chains[0]) if self._ramp else agent

    def _on_training_start(self) -> None:
        if self._ramp:
            self._start_ramp(self._ramp)
            return
        model = self.model
        self._evaluators = evaluators(self.locals.get("callback"))
        if self.histories:  # resumed
            self._set(self.rungs[len(self.histories) - 1])
            return

        # `set_parameters` brings the optimiser's state, but not the count of updates.
        carried = bool(self.agent or model._n_updates or model.critic.optimizer.state)
        chain, name = self.training_env.get_attr("settings", 0)[0].chain, self.parameter
        wanted = self.etas or check_etas([getattr(chain, name)])
        if self.agent is not None:
            self.agent.on(chain)  # refuses another number of springs
            chain = chain.replace(**{name: getattr(self.agent.chain, name)})
        elif not carried:
            if self.find_ladder and name == "eta":
                wanted = [
                    *dict.fromkeys([float(f"{chain.natural_damping:.2g}"), wanted[0]]),
                    *wanted[1:],
                ]
            chain = chain.replace(**{name: wanted[0]})
        self.rungs = [value for value, _ in ladder(chain, wanted, name)]

        saves = (e.best_model_save_path for e in self._evaluators if e.best_model_save_path)
        if self.out is None and (path := next(saves, None)):
            self.out = Path(path)
        for folder in map(self.folder, range(len(self.rungs))):
            if folder and not self.replace and (folder / "result.json").exists():
                raise InputError(f"{folder} already holds a rung: choose another folder")
        self._climb(self.agent, carried)

    def _refill_steps(self) -> int:
        """At most half of a rung's budget, so that the rest is left for learning."""
        return min(super()._refill_steps(), -(-self.budget // 2))

    def _set(self, value: float) -> None:
        others = [evaluator.eval_env for evaluator in self._evaluators]
        for env in (self.training_env, self.eval_env, *others):
            if isinstance(env, VecEnv):
                env.env_method("set_parameter", self.parameter, value)
            elif env is not None:
                env.get_wrapper_attr("set_parameter")(self.parameter, value)
        setattr(self.model, f"bistable_{self.parameter}", value)  # saved with the model

    def _climb(self, agent: Agent | None, carried: bool) -> None:
        model = self.model
        self._set(self.rungs[len(self.histories)])
        for evaluator in self._evaluators:
            evaluator.best_mean_reward = -np.inf
        model._last_obs = np.asarray(self.training_env.reset())
        for recent in filter(None, (model.ep_info_buffer, model.ep_success_buffer)):
            recent.clear()
        model._current_progress_remaining = 1.0
        self._open(agent, carried)

    def _on_rollout_start(self) -> None:
        super()._on_rollout_start()
        if self._ramp:
            self._ramp.advance()
            return
        mastered = self.history.mastered and self.steps >= self.min_steps
        if self.stop or not (mastered or self.steps >= self.budget):
            return
        self._score_if_new()
        self._close("mastered" if self.history.mastered else "budget")
        if self.verbose:
            stage = self.stages[-1]
            how = "mastered" if stage.ending == "mastered" else "budget spent"
            rung = f"{self.parameter} = {self.rungs[len(self.histories) - 1]:g}"
            print(f"{rung}: {how} after {stage.timesteps:,} steps; {stage.score}")
        agent = self._halve() if self.find_ladder and not self.history.mastered else None
        self.stop = len(self.histories) == len(self.rungs)
        if not self.stop:
            self._climb(agent or self.history.best, carried=True)

    def _halve(self) -> Agent | None:
        """Put in a rung on the way to the one that failed, and give the agent to go back to."""
        done = len(self.histories)
        good = [i for i, history in enumerate(self.histories) if history.mastered]
        if done - len(good) > HALVINGS:
            return None
        if not good:  # with no way back, the first rung goes on
            self.rungs.insert(done, self.rungs[done - 1])
            return None
        failed = self.rungs[done - 1]
        self.rungs[done:done] = halfway(self.rungs[good[-1]], failed), failed
        return self.histories[good[-1]].best

    def _on_rollout_end(self) -> None:
        if not self._ramp:
            self.model._current_progress_remaining = max(0.0, 1 - self.steps / self.budget)

    def _on_training_end(self) -> None:
        if self._ramp:
            self._ramp.lift()
            super()._on_training_end()
        elif self.histories and self.history.ending is None:
            self._close("stopped")
            if self.verbose:
                print(f"Training ended on rung {len(self.histories)} of {len(self.rungs)}")

    def pack(self) -> tuple[dict[str, Any], Arrays]:
        state, arrays = super().pack()
        if self._ramp:
            state["ramp_changes_left"] = self._ramp.changes_left
        return {**state, "rungs": self.rungs}, arrays

    def restore(self, state: Mapping[str, Any], arrays: Arrays) -> None:
        self.rungs = state.get("rungs", [])
        if self._ramp:
            self._ramp.changes_left = state.get("ramp_changes_left", 0)
        super().restore(state, arrays)
