import copy
import multiprocessing
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

from gym_bistable import Chain, InputError, write
from gym_bistable.envs.registration import IDS
from gym_bistable.physics.dynamics import motion

NOISY = {"position_noise": 1e-3, "velocity_noise": 2e-3, "force_noise": 0.02, "spread": 0.05}


@pytest.mark.parametrize("name", IDS)
def test_checkers(name):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    check_env(gym.make(name).unwrapped)
    check_for_sb3(gym.make(name).unwrapped)


@pytest.mark.slow
def test_stepping_needs_neither_torch_nor_matplotlib(python):
    code = (
        "import sys, gymnasium, gym_bistable; env = gymnasium.make('BistableChain-v0'); "
        "env.reset(); env.step([0]); "
        "print(*{'torch', 'matplotlib', 'click', 'networkx', 'optuna'} & {*sys.modules})"
    )
    assert python("-c", code).split() == []


def test_observations_and_reward():
    options = {"start": "111", "target": "010"}
    ours, papers = gym.make("BistableChain-v0"), gym.make("BistableChainPaper-v0")
    assert ours.reset(options=options)[0] == pytest.approx([2, 0, 1.5, 0, 0, 0, -1, 1, -1])
    assert papers.reset(options=options)[0] == pytest.approx([0.15, 0.25, 0.355, 0, 0, 0, 0, 1, 0])
    states = motion.simulate(Chain(), motion.at_rest(Chain(), "111"), [-0.5] * 9)
    for u, v in (np.split(state, 2) for state in states[1:]):
        offset = u - [-0.05, 0.02, -0.03]
        expected = (
            pytest.approx(-abs(offset).sum() - 0.5 * abs(v).sum()),
            False,
            False,
            {"is_success": False, "cost": 0.0},
        )
        observation, *rest = ours.step([-0.5])
        assert observation[:6] == pytest.approx([*offset / 0.05, *v / 0.1], abs=1e-6)
        assert tuple(rest) == expected == papers.step([-0.5])[1:]


@pytest.mark.parametrize(
    ("row", "offset", "success"),
    [(1, 0.0049, True), (1, -0.0051, False), (3, -0.0099, True), (3, 0.0101, False)],
)
def test_success_rule(row, offset, success):
    env = gym.make("BistableChain-v0", dt=1e-4).unwrapped
    env.reset(options={"start": "010", "target": "010"})
    env.batch.episodes.states[row] += offset
    _, reward, terminated, _, info = env.step([0])
    assert (reward == 50, terminated, info["is_success"]) == (success,) * 3


@pytest.mark.parametrize("require_hold", [False, True])
def test_require_hold_passes_over_a_success_that_would_be_lost(require_hold):
    env = gym.make("BistableChain-v0", eta=0, require_hold=require_hold).unwrapped
    env.reset(options={"start": "010", "target": "010"})
    assert env.step([-0.09])[2] is not require_hold


@pytest.mark.parametrize(("keywords", "steps"), [({}, 200), ({"max_steps": 350}, 350)])
def test_truncation(keywords, steps):
    env = gym.make("BistableChain-v0", **keywords)
    env.reset(options={"start": "000", "target": "111"})
    assert [env.step([0])[3] for _ in range(steps)] == [False] * (steps - 1) + [True]


def test_random_starts_fill_their_ranges():
    chain = Chain()
    observations, _ = gym.make_vec("BistableChainPaper-v0", 5000).reset(seed=0)
    u, v, bits = chain.deformations(observations[:, :3]), observations[:, 3:6], observations[:, 6:]
    assert u.min(axis=0) == pytest.approx(-np.add(chain.delta0, 0.2), abs=1e-3)
    assert u.max(axis=0) == pytest.approx(np.add(chain.delta1, 0.2), abs=1e-3)
    assert (v.min(), v.max()) == pytest.approx((-0.1, 0.1), abs=1e-3)
    assert np.bincount((bits @ [4, 2, 1]).astype(int)) == pytest.approx([625] * 8, rel=0.15)
    assert np.abs(np.corrcoef(np.c_[u, v][:-1].T, np.c_[u, v][1:].T) - np.eye(12)).max() < 0.06


def test_either_option_may_stand_alone():
    env = gym.make("BistableChain-v0", rest_share=1).unwrapped
    targets = set()
    for seed in range(60):
        env.reset(seed=seed, options={"start": "101"})
        assert env.deformations == pytest.approx([0.05, -0.04, 0.045])
        targets.add(env.target)
        assert np.abs(env.reset(options={"target": "011"})[0][:3]).max() > 1
        assert env.target == "011"
    assert targets == {"000", "001", "010", "011", "100", "110", "111"}


def test_actions_are_clipped_and_nan_changes_nothing():
    one, other = gym.make_vec("BistableChain-v0", 3), gym.make_vec("BistableChain-v0", 3)
    one.reset(seed=0), other.reset(seed=0)
    with pytest.raises(InputError, match="NaN"):
        one.step([1, 1, np.nan])
    assert np.array_equal(one.step([7, -np.inf, 0.5])[0], other.step([1, -1, 0.5])[0])
    single = gym.make("BistableChain-v0").unwrapped
    single.reset()
    for action in ([np.nan], None, [1, 1], "left"):
        with pytest.raises(InputError, match="action"):
            single.step(action)


@pytest.mark.parametrize(
    ("name", "keywords", "mode"),
    [
        *((name, {}, AutoresetMode.NEXT_STEP) for name in IDS),
        ("BistableChain-v0", NOISY, AutoresetMode.NEXT_STEP),
        ("BistableChain-v0", NOISY, AutoresetMode.SAME_STEP),
    ],
)
def test_batched_equals_single(name, keywords, mode):
    keywords = {"max_steps": 12, **keywords}
    batched = gym.make_vec(name, 19, autoreset_mode=mode, **keywords)
    singles = gym.make_vec(name, 19, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    assert type(batched.unwrapped).__name__ == "BistableChainVectorEnv"
    assert np.array_equal(batched.reset(seed=5)[0], singles.reset(seed=5)[0])
    for actions in np.random.default_rng(0).uniform(-1.2, 1.2, (40, 19, 1)):
        (*ours, info), (*theirs, expected) = batched.step(actions), singles.step(actions)
        for own, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(own, other, rtol=1e-6)
        assert np.array_equal([*info.get("final_obs", [])], [*expected.get("final_obs", [])])


def test_a_batch_restarts_after_success_and_never_reuses_its_arrays():
    forces = write("111", "010").forces
    envs = gym.make_vec("BistableChain-v0", 2)
    envs.reset(seed=0, options={"start": "111", "target": ["010", "000"]})
    steps = [envs.step([force, force]) for force in (*forces, 0)]
    assert [step[2].tolist() for step in steps[-3:]] == [
        [False, False],
        [True, False],
        [False, False],
    ]
    assert [step[1][0] for step in steps[-2:]] == [50, 0]
    assert np.abs(steps[-2][0][0, :6]).max() < 0.1 < np.abs(steps[-1][0][0, :6]).max()


def large_batch(threads):
    envs = gym.make_vec("BistableChain-v0", 40_003, threads=threads, max_steps=2)
    envs.reset(seed=1)
    return [envs.step(np.linspace(-1, 1, envs.num_envs))[0] for _ in range(4)][-1]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_threads_change_nothing_even_after_a_fork():
    alone = large_batch(1)
    assert np.array_equal(large_batch(2), alone)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(large_batch, [2]).get(60), alone)


@pytest.mark.slow
def test_subprocesses():
    envs = gym.make_vec("BistableChain-v0", 2, "async", vector_kwargs={"context": "spawn"})
    local = gym.make_vec("BistableChain-v0", 2)
    envs.reset(seed=3), local.reset(seed=3)
    assert np.array_equal(envs.step(np.ones((2, 1)))[0], local.step(np.ones((2, 1)))[0])
    envs.close()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_copy_goes_on_alike(make, duplicate):
    env = make("BistableChain-v0", render_mode="rgb_array")
    env.reset(seed=0), env.step(np.ones(1)), env.render()
    twin = duplicate(env)
    assert np.array_equal(twin.step(np.ones(1))[0], env.step(np.ones(1))[0])
    assert np.array_equal(twin.reset()[0], env.reset()[0])


def test_set_eta():
    changed, made = gym.make("BistableChain-v0"), gym.make("BistableChain-v0", eta=300)
    changed.unwrapped.set_eta(300)
    changed.reset(seed=0), made.reset(seed=0)
    assert np.array_equal(changed.step([1])[0], made.step([1])[0])
    assert changed.observation_space == gym.make("BistableChain-v0", mass=3).observation_space
    with pytest.raises(InputError, match="eta"):
        changed.unwrapped.set_eta(-1)


def test_a_scaled_copy_is_the_same_problem():
    size, time, mass = 1e-2, 1e-1, 1e-3
    force = mass * size / time**2
    small = Chain(
        np.multiply(Chain().delta0, size), np.multiply(Chain().delta1, size), 2 * mass / time, mass,
        88.7 * force / size**3, force, 0.1 * time,
        position_tolerance=0.005 * size, velocity_tolerance=0.01 * size / time,
    )  # fmt: skip
    one, other = gym.make("BistableChain-v0"), gym.make("BistableChain-v0", chain=small)
    one.reset(seed=2), other.reset(seed=2)
    for action in np.sin(np.arange(20) / 3):
        ours, theirs = one.step([action]), other.step([action])
        assert [*ours[0], ours[1]] == pytest.approx([*theirs[0], theirs[1]], abs=1e-5)


def test_noise_has_the_stated_size():
    envs = gym.make_vec("BistableChainPaper-v0", 4000, **NOISY)
    envs.reset(seed=0, options={"start": "000"})
    observations, e = envs.step(np.zeros(4000))[0], envs.unwrapped.batch.episodes
    errors = observations[:, :6] - np.c_[Chain().positions(e.states[:3].T), e.states[3:].T][:4000]
    assert errors.std(axis=0) == pytest.approx([1e-3] * 3 + [2e-3] * 3, rel=0.05)
    assert e.drive[0, :4000].std() == pytest.approx(0.02, rel=0.05)
    ratios = np.r_[e.params / Chain().model.params[:, None], e.drive[1:]][:, :4000]
    ratios[9:12] **= -1  # the masses are stored inverted
    assert ratios.min(axis=1) == pytest.approx(0.95, abs=1e-3)
    assert ratios.max(axis=1) == pytest.approx(1.05, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*leaves values out")
def test_keywords_lie_over_a_chain_file():
    Path("mine.toml").write_text("eta = 7\nmass = 2")
    assert gym.make("BistableChain4-v0", chain="mine.toml", mass=3).unwrapped.chain == Chain(
        eta=7, mass=3
    )
    assert gym.make(
        "BistableChain-v0", delta0=[0.05] * 4, delta1=[0.04] * 4
    ).observation_space.shape == (12,)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"etta": 1}, "did you mean"),
        ({"chain": 3}, "chain must be"),
        ({"spread": 5}, "spread is a share"),
        ({"observation": "pixels"}, "observation must be"),
        ({"delta1": [0.004] * 3}, "position_tolerance"),
        ({"num_envs": 10**9}, "num_envs must be"),
    ],
)
def test_bad_keywords(keywords, cause):
    with pytest.raises(InputError, match=cause):
        gym.make_vec("BistableChain-v0", **keywords)


@pytest.mark.parametrize(
    "options", [{"start": "11"}, {"target": 1}, {"start": "0a1"}, {"goal": "010"}]
)
def test_bad_options(options):
    with pytest.raises(InputError, match=r"state|option"):
        gym.make("BistableChain-v0").reset(options=options)


def test_pumping_past_the_substeps_is_an_error():
    env = gym.make("BistableChain-v0", eta=0, substeps=5, max_steps=10_000).unwrapped
    env.reset(options={"start": "000"})

    def pump():
        for _ in range(10_000):
            env.step(np.sign(env.velocities[-1:] + 1e-9))

    with pytest.raises(InputError, match="substeps"):
        pump()


def test_frames_show_the_state_the_target_and_the_force():
    env = gym.make("BistableChain-v0", render_mode="rgb_array", dt=1e-4)

    def frame(start, target, force):
        env.reset(options={"start": start, "target": target})
        env.step([force])
        return env.render().tobytes()

    cases = [("000", "111", 1), ("010", "111", 1), ("000", "101", 1), ("000", "111", -1)]
    assert len({frame(*case) for case in cases}) == 4
    assert (env.render().shape, env.render().dtype) == ((240, 800, 3), np.uint8)


def test_the_window_shows_the_same_frame():
    import pygame

    shown, drawn = (
        gym.make("BistableChain-v0", render_mode=mode) for mode in ("human", "rgb_array")
    )
    shown.reset(seed=0), drawn.reset(seed=0)
    pixels = pygame.surfarray.array3d(pygame.display.get_surface())
    shown.close()
    assert np.array_equal(pixels.swapaxes(0, 1), drawn.render())


@pytest.mark.parametrize("require_hold", [False, True])
def test_an_episode_that_steps_on_past_a_success_is_truncated(require_hold):
    env = gym.make("BistableChain-v0", max_steps=5, require_hold=require_hold)
    env.reset(options={"start": "010", "target": "010"})
    endings = [env.step([0.0])[2:4] for _ in range(7)]
    assert endings == [(True, False)] * 4 + [(True, True)] * 3


def test_a_batch_takes_back_the_targets_that_it_gives():
    envs = gym.make_vec("BistableChain-v0", 5)
    envs.reset(seed=0)
    targets = envs.get_attr("target")
    for given in (targets, np.array(targets)):
        envs.reset(options={"target": given})
        assert envs.get_attr("target") == targets


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        ("BistableChain-v0", {"chain": Chain(eta=3), "mass": 2}),
        ("BistableShells-v0", {"eta": 0.2}),
        ("BistableMassInMass-v0", {}),
    ],
)
def test_a_spec_goes_through_json_to_any_machine(env_id, keywords):
    env = gym.make(env_id, **keywords)
    text = env.spec.to_json()
    assert ".toml" not in text
    again = gym.make(gym.envs.registration.EnvSpec.from_json(text))
    assert again.unwrapped.settings == env.unwrapped.settings


@pytest.mark.parametrize(
    "env_id", ["BistableChain-v0", "BistableShells-v0", "BistableChainGoal-v0"]
)
def test_reset_and_step_report_the_same_keys(env_id):
    env = gym.make(env_id)
    infos = env.reset(seed=0)[1], env.step([0.0])[4]
    first, later = ({key: type(x) for key, x in info.items()} for info in infos)
    assert first == later


def test_a_generator_that_is_assigned_decides_the_starts():
    env = gym.make("BistableChain-v0").unwrapped

    def starts():
        env.np_random = np.random.default_rng(5)
        return [env.reset()[0].tolist() for _ in range(3)]

    assert starts() == starts()
