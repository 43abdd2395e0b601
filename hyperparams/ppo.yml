# rl-zoo3 settings for PPO. docs/benchmark.md has the tuning and the results.

BistableChain-v0: &base
  policy: MlpPolicy
  n_timesteps: 1000000
  n_envs: 128
  env_kwargs:
    require_hold: true
  vec_env_wrapper: gym_bistable.training.batched
  callback: gym_bistable.training.MatchEvaluation
  normalize: "dict(norm_obs=False)"
  policy_kwargs: "dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU, log_std_init=-1.5)"
  learning_rate: lin_0.01
  n_steps: 64
  batch_size: 1024
  n_epochs: 6
  gamma: 0.99
  gae_lambda: 0.9
  clip_range: 0.2
  use_sde: true
  sde_sample_freq: 8

# Not tuned for these. A random start would break a rig's limits, so there all are at rest.
BistableChain4-v0: *base

BistableShells-v0: &rig
  <<: *base
  env_kwargs:
    require_hold: true
    rest_share: 1.0

BistableMassInMass-v0: *rig

BistableShells-v1:
  <<: *base
  env_kwargs:
    rest_share: 0.3  # the other starts lie between the wells, and show the way over the barriers
