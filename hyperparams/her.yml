# rl-zoo3 settings for hindsight replay, with `--algo td3`. docs/benchmark.md has the results.
BistableChainGoal-v0:
  policy: MultiInputPolicy
  n_timesteps: 100000
  n_envs: 16
  env_kwargs:
    require_hold: true
    reward_type: dense
  replay_buffer_class: HerReplayBuffer
  replay_buffer_kwargs: "dict(n_sampled_goal=1, goal_selection_strategy='future')"
  policy_kwargs: "dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU)"
  learning_rate: lin_0.004
  buffer_size: 200000
  learning_starts: 6400
  batch_size: 256
  train_freq: 1
  gradient_steps: 2
  gamma: 0.98
  tau: 0.05
  noise_type: normal
  noise_std: 0.2
  target_policy_noise: 0.02
