# rl-zoo3 settings for hindsight replay, with `--algo td3`.
# docs/benchmark.md has the tuning and the results.

BistableChainGoal-v0:
  policy: gym_bistable.training.GoalOffsetPolicy
  n_timesteps: 100000
  n_envs: 32
  env_kwargs:
    require_hold: true
    reward_type: dense
  callback:
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.NoiseSpread:
        lowest: 0.01
  replay_buffer_class: HerReplayBuffer
  replay_buffer_kwargs: "dict(n_sampled_goal=2, goal_selection_strategy='future')"
  policy_kwargs: "dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU)"
  learning_rate: lin_0.004
  buffer_size: 100000
  learning_starts: 6400
  batch_size: 128
  train_freq: 1
  gradient_steps: 4
  gamma: 0.98
  tau: 0.1
  noise_type: normal
  noise_std: 0.3
  target_policy_noise: 0.02
