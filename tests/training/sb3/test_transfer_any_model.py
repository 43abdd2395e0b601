"""`TransferCallback` with models of which no agent can be made."""

import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TransformObservation
from sb3_contrib import TQC
from stable_baselines3 import DDPG, PPO, SAC, TD3, HerReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from toy_wrappers import Flip, VecFlip
from training_tools import SEED, no_pictures  # noqa: F401

from gym_bistable import Chain, InputError, evaluate, shipped_agent
from gym_bistable.training import BatchedVecEnv, TransferCallback
from gym_bistable.training.sb3.env_chains import settings_of
from gym_bistable.training.sb3.scoring.snapshot import Snapshot, SnapshotWriter
from gym_bistable.training.sb3.weights import load_weights, shape_of

AGENT = shipped_agent(Chain())
SHORT = {"springs": 1, "max_steps": 5}
QUICK = {"budget": 40, "min_steps": 40, "verbose": 0}


def small(algorithm, env, policy="MlpPolicy", activation=torch.nn.ReLU, **settings):
    if algorithm is PPO:
        settings |= {"n_steps": 10, "n_epochs": 1}
    else:
        settings = {"learning_starts": 10, "buffer_size": 500, "train_freq": 5, **settings}
    networks = {"net_arch": [8], "activation_fn": activation}
    return algorithm(policy, env, batch_size=10, policy_kwargs=networks, seed=SEED, **settings)


def own_observation(readings):
    return np.hstack([readings.deformations, readings.velocities, readings.target])


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("algorithm", [TD3, DDPG, SAC, TQC, PPO])
def test_each_rung_saves_the_model_that_was_scored_and_its_statistics(algorithm):
    env = VecNormalize(BatchedVecEnv(2, observation=own_observation, **SHORT))
    callback = TransferCallback([2, 2.5], out="out", score_every=20, **QUICK)
    small(algorithm, env, activation=torch.nn.ELU).learn(10**6, callback)
    assert [(stage.eta, stage.agent, stage.path) for stage in callback.stages] == [
        (2, None, None),
        (2.5, None, None),
    ]
    for stage in callback.stages:
        folder = Path(f"out/eta_{stage.eta:g}")
        assert {"result.json", "curve.csv"} < {path.name for path in folder.iterdir()}

        def make(chain=stage.chain):
            return gym.make("BistableChain-v0", chain=chain, observation=own_observation)

        saved = evaluate(agent=folder / "model.zip", env=make, allow_pickle=True)
        for again, scored in zip(saved.transitions, stage.score.transitions, strict=True):
            assert again.forces == pytest.approx(scored.forces, abs=1e-6)


def through_closure():
    """The observation is zeroed, and then read from the environment by a closure."""
    env = TransformObservation(gym.make("BistableChain-v0"), np.zeros_like, None)
    env = TransformObservation(env, lambda _: env.unwrapped.batch.observations()[0], None)
    return env


@pytest.mark.parametrize(
    "make",
    [
        lambda: DummyVecEnv([through_closure]),
        lambda: VecFlip(DummyVecEnv([lambda: Flip(gym.make("BistableChain-v0"))] * 2)),
        lambda: VecFrameStack(BatchedVecEnv(2, force_noise=0.3, spread=0.1), n_stack=1),
    ],
)
def test_wrappers_that_cancel_out_give_the_agents_own_protocols(make):
    model = TD3("MlpPolicy", make(), buffer_size=9, policy_kwargs=dict(shape_of(AGENT)))
    load_weights(model, AGENT)
    model.env.reset()
    before = model.env.env_method("get_state")
    writer = SnapshotWriter(Snapshot(model), model.env, settings_of(model.env), Chain())
    transitions = [("000", "101"), ("110", "001"), ("011", "111")]
    protocols = writer.write_all(transitions)
    assert [protocol.holds for protocol in protocols] == [True] * 3
    assert [x.steps for x in protocols] == [x.steps for x in AGENT.write_all(transitions)]
    assert np.array_equal(model.env.env_method("get_state"), before)


def test_the_best_state_comes_back_at_the_end_of_a_rung():
    class Ruin(BaseCallback):
        def _on_step(self):
            self.model.actor.mu[0].weight.data.zero_()
            self.model.critic.qf0[0].weight.data.zero_()
            env.obs_rms.mean += 1
            return True

    env = VecNormalize(BatchedVecEnv(2), training=False, clip_obs=np.inf)
    model = TD3("MlpPolicy", env, buffer_size=99, policy_kwargs=dict(shape_of(AGENT)))
    load_weights(model, AGENT)
    callback = TransferCallback([2], budget=4, min_steps=4, verbose=0)
    model.learn(4, [callback, Ruin()])
    (stage,) = callback.stages
    assert stage.curve[-1]["held"] < 56 == stage.score.held
    assert not env.obs_rms.mean.any()
    assert np.array_equal(model.actor_target.mu[0].weight.detach(), AGENT.actor[0][0])
    assert np.array_equal(model.critic.qf0[0].weight.detach(), AGENT.critics[0][0][0])


def test_the_schedule_of_ppo_runs_anew_on_each_rung():
    model = small(PPO, BatchedVecEnv(1, **SHORT), learning_rate=lambda remaining: 1e-4 * remaining)
    progress, train = [], model.train

    def noting_train():
        progress.append(model._current_progress_remaining)
        train()

    model.train = noting_train
    model.learn(10**6, TransferCallback([2, 2.5], **QUICK))
    assert progress == [0.75, 0.5, 0.25, 0.0] * 2
    assert "_update_current_progress_remaining" not in vars(model)


def test_hindsight_replay_keeps_no_episode_of_the_last_rung():
    env = gym.make("BistableChainGoal-v0", **SHORT)
    model = small(SAC, env, "MultiInputPolicy", replay_buffer_class=HerReplayBuffer)
    callback = TransferCallback([2, 2.5], **QUICK)
    model.learn(61, callback)
    assert [stage.eta for stage in callback.stages] == [2, 2.5]
    assert np.count_nonzero(model.replay_buffer.ep_length) <= model.replay_buffer.pos < 40


def test_a_family_that_is_observed_is_scored_on_its_members():
    env = BatchedVecEnv(2, vary={"mass": (2, 3)}, observe_parameters=True, **SHORT)
    callback = TransferCallback(ramp=0)
    small(SAC, env).learn(4, callback)
    (stage,) = callback.stages
    masses = {protocol.chain.mass for protocol in stage.score.transitions}
    assert len(masses) == 16
    assert 2 <= min(masses) < stage.chain.mass < max(masses) <= 3


def test_a_wrapper_that_cannot_be_copied_is_refused_before_training():
    env = Flip(gym.make("BistableChain-v0"))
    env.lock = threading.Lock()
    model = small(SAC, env)
    with pytest.raises(InputError, match="cannot copy the wrapper Flip"):
        model.learn(100, TransferCallback([2]))
    assert model.num_timesteps == 0


@pytest.mark.parametrize(
    "parameter", ["rest_share", "force_noise", "position_noise", "velocity_noise", "spread"]
)
def test_a_curriculum_changes_the_starts_or_the_noise(parameter):
    class Watch(BaseCallback):
        def _on_step(self):
            seen.append(env.settings.setting(parameter))
            return True

    seen, env = [], BatchedVecEnv(2, **SHORT)
    callback = TransferCallback([0, 0.01], parameter=parameter, **QUICK)
    small(TD3, env).learn(10**6, [callback, Watch()])
    assert list(dict.fromkeys(seen)) == callback.rungs == [0, 0.01]
