import json

import numpy as np
import pytest
from rig_tools import EXAMPLES
from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
from training_tools import SEED, no_pictures  # noqa: F401

from gym_bistable import Cell, Chain, InputError, load_agent, load_chain
from gym_bistable.training import BatchedVecEnv, MatchEvaluation, TransferCallback
from gym_bistable.training.damping_ramp import cell_values, initial_losses, ramped
from gym_bistable.training.sb3.jobs.model_state import pack_model, restore_model

UNEVEN = Chain(
    cells=[Cell(delta0=0.05, delta1=0.05, eta=eta) for eta in (0.0, 0.5, 3.5)], max_steps=10
)


def small_model(env):
    return TD3(
        "MlpPolicy",
        env,
        learning_starts=40,
        batch_size=8,
        buffer_size=1000,
        train_freq=2,
        policy_kwargs={"net_arch": [8]},
        seed=SEED,
    )


class Watch(BaseCallback):
    """Notes the first copy's chain at every step."""

    def _init_callback(self):
        self.chains = []

    def _on_step(self):
        self.chains.append(self.training_env.get_attr("chain", 0)[0])
        return True


def test_each_cell_falls_to_its_own_loss():
    start = {"eta": 2.0}
    assert cell_values(ramped(UNEVEN, start, 1.0), "eta") == [2.0, 2.0, 3.5]
    assert cell_values(ramped(UNEVEN, start, 0.5), "eta") == [0.5, 1.0, 3.5]
    assert ramped(UNEVEN, start, 0.5).dt == UNEVEN.dt
    assert ramped(UNEVEN, start, 0.0) is UNEVEN


def test_only_a_lightly_damped_chain_is_raised_by_default():
    assert initial_losses(Chain()) == {}
    light = Chain(eta=0.1)
    assert ramped(light, initial_losses(light), 1.0).eta > 5 * light.eta
    rig = load_chain(EXAMPLES / "mass_in_mass.toml")
    assert ramped(rig, initial_losses(rig), 1.0).structure == rig.structure


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.filterwarnings("ignore:Training and eval env")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", ["batch", "list", "processes"])
def test_training_goes_down_the_ramp_and_evaluation_stays_on_the_real_chain(kind):
    keywords = {"eta": 0.2, "max_steps": 10, "spread": 0.05, "render_mode": None}
    if kind == "batch":
        env = BatchedVecEnv(2, **keywords)
    elif kind == "list":
        env = make_vec_env("BistableChain-v0", 2, env_kwargs=keywords)
    else:
        options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
        env = make_vec_env("BistableChain-v0", 2, env_kwargs=keywords, **options)
    real = Chain(eta=0.2, max_steps=10)
    callback = TransferCallback(ramp=0.5, ramp_from={"eta": 2.0}, score_every=80, out="run")
    evaluator = EvalCallback(BatchedVecEnv(1), eval_freq=10**6, warn=False)
    watch = Watch()
    model = small_model(env)
    model.learn(160, [callback, MatchEvaluation(), watch, evaluator])
    env.close()

    etas = [chain.eta for chain in watch.chains]
    assert etas[:40:2] == pytest.approx(2 * 0.1 ** (np.arange(20) / 20), rel=0.02)
    assert watch.chains[40:] == [real] * 40
    assert evaluator.eval_env.chain == real
    assert model.replay_buffer.size() == 80
    (stage,) = callback.stages
    assert load_agent("run").chain == real
    assert [row["timesteps"] for row in stage.curve] == [80, 160]
    assert np.array_equal(model.actor.mu[0].weight.detach(), stage.agent.actor[0][0])


def test_a_varied_loss_is_left_alone():
    env = BatchedVecEnv(2, vary={"eta": (0.1, 0.2)}, max_steps=10)
    watch = Watch()
    small_model(env).learn(20, [TransferCallback(ramp=1.0), watch])
    assert max(chain.eta for chain in watch.chains) <= 0.2

    env = BatchedVecEnv(2, vary={"mass": (0.9, 1.1)}, eta=0.1, max_steps=10)
    small_model(env).learn(20, [TransferCallback(ramp=0.5, ramp_from={"eta": 2}), watch])
    assert (watch.chains[0].eta, watch.chains[-1].eta) == (2, 0.1)


def test_a_restored_ramp_goes_on_exactly():
    class Checkpoint(BaseCallback):
        saved = None

        def _on_training_start(self):
            if self.saved:
                restore_model(self.model, [], *self.saved[1])

        def _on_rollout_start(self):
            if self.model.num_timesteps == 60 and not self.saved:
                state, arrays = pack_model(self.model, [])
                arrays = {name: array.copy() for name, array in arrays.items()}
                self.saved = callback.pack(), (state, arrays)

        def _on_step(self):
            return True

    checkpoint, buffers = Checkpoint(), []
    for _ in range(2):
        callback = TransferCallback(ramp=0.8, score_every=28)
        if checkpoint.saved:
            state, arrays = checkpoint.saved[0]
            callback.restore(json.loads(json.dumps(state)), arrays)
            assert len(callback.history.ranking) == 2
        model = small_model(BatchedVecEnv(2, eta=0.0, spread=0.05, max_steps=10))
        model.learn(120, [callback, checkpoint])
        buffers.append(model.replay_buffer.observations)
    assert np.array_equal(*buffers)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"ramp": 1.5}, "from 0 to 1"),
        ({"ramp": 0.4, "etas": [3]}, "no etas"),
        ({"etas": [3], "ramp_from": {"eta": 2}}, "needs a ramp"),
        ({"ramp": 0.4, "ramp_from": {"mass": 2}}, "not 'mass'"),
        ({"ramp": 0.4, "ramp_from": {"eta": [3, 4]}}, "3 cells"),
        ({"ramp": 0.4, "ramp_from": {"dashpot": 1}}, "no dashpot"),
    ],
)
def test_a_bad_ramp_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        small_model(BatchedVecEnv(1)).learn(1, TransferCallback(**arguments))
