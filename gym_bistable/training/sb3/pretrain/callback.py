"""The pipeline of plain `train` as a callback, so that a zoo file can name it."""

import tempfile
from typing import Any

from stable_baselines3 import TD3

from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import progress_bar, silent
from gym_bistable.control.agent import Agent
from gym_bistable.training.pipeline.settings import pipeline_for
from gym_bistable.training.pipeline.trainer import PipelineRun
from gym_bistable.training.runs.folder import PIPELINE, Job, RunFolder
from gym_bistable.training.sb3.env_chains import settings_of
from gym_bistable.training.sb3.model_transfer import has_learned
from gym_bistable.training.sb3.scoring.score_callback import ScoreCallback
from gym_bistable.training.sb3.weights import agent_from_model, load_weights, shape_of


class Pretrain(ScoreCallback):
    """Trains TD3's actor on the chain's equations before TD3 takes its first step.

    The actor imitates planned paths, and then descends the gradient of their cost. TD3 fits its
    critics to that actor and trains on, and the model ends with the best actor of all. After
    Ctrl-C, rl-zoo3 saves the best actor so far.

    A model that was trained already, or was given trained weights by `set_parameters`, keeps them.
    It is not pretrained, and is only kept from getting worse.

    Args:
        verbose: 1 shows a progress bar, and 0 nothing.
        **settings: Keys of `pipeline.yml`, which overrule that file. The widths are the model's.

    Attributes:
        stages: A list with the outcome, once training has ended.

    Raises:
        InputError: As `learn` begins, if a key is unknown, the activation is not SiLU, the
            observation is not "relative", or the environment has `vary`.
    """

    model: TD3

    def __init__(self, verbose: int = 1, **settings: Any) -> None:
        super().__init__()
        if wrong := settings.keys() & {"net_arch", "td3"}:
            raise InputError(f"Pretrain takes its {min(wrong)} from the model")
        self.settings = settings
        self.verbose = verbose

    def _on_training_start(self) -> None:
        if self.histories:
            return
        agent = agent_from_model(self.model)
        if not has_learned(self.model):
            agent = self._pretrain(agent)
        elif self.verbose:
            print("The model has trained weights, so it is not pretrained")
        self._open(agent, is_trained=True)
        if self.verbose:
            print(f"TD3 takes over from {self.history.best_score}")

    def _pretrain(self, untrained: Agent) -> Agent:
        """Return the pipeline's best agent of the same widths."""
        env = settings_of(self.training_env)
        if untrained.activation != "silu" or env.observation != "relative" or env.vary:
            raise InputError(
                "Pretrain needs activation_fn=nn.SiLU, the relative observation, and no vary"
            )
        pipeline = pipeline_for(env.chain, **self.settings)
        pipeline = pipeline.replace(net_arch=shape_of(untrained)["net_arch"]["pi"])
        job = Job(method=PIPELINE, env_id="", settings=env, recipe={}, seed=self.model.seed or 0)
        with tempfile.TemporaryDirectory() as folder:
            run = PipelineRun(job, RunFolder(folder), pipeline)
            try:
                run.learn(progress_bar("Pretraining") if self.verbose else silent)
            except KeyboardInterrupt:  # after which the zoo saves the model
                load_weights(self.model, run.best_so_far())
                raise
        return run.best_so_far()
