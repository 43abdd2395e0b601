# rl-zoo3 settings for PPO. docs/benchmark.md has the tuning and the results.
BistableChain-v0: &base
  policy: MlpPolicy
  n_timesteps: 1500000
  n_envs: 128
  env_kwargs:
    require_hold: true
  vec_env_wrapper: gym_bistable.training.batched
  callback: gym_bistable.training.MatchEvaluation
  normalize: true
  policy_kwargs: "dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU, log_std_init=-0.7)"
  learning_rate: lin_0.003
  n_steps: 64
  batch_size: 1024
  n_epochs: 6
  gamma: 0.99
  gae_lambda: 0.95
  clip_range: 0.2
  ent_coef: 0.0
