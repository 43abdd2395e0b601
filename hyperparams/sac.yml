# rl-zoo3 settings for SAC. docs/benchmark.md has the tuning and the results.

BistableChain-v0: &base
  policy: MlpPolicy
  n_timesteps: 100000
  n_envs: 64
  env_kwargs:
    require_hold: true
  vec_env_wrapper: gym_bistable.training.batched
  callback: gym_bistable.training.MatchEvaluation
  policy_kwargs: "dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU)"
  learning_rate: lin_0.004
  buffer_size: 1000000
  learning_starts: 10000
  batch_size: 256
  train_freq: 1
  gradient_steps: 4
  n_steps: 3
  gamma: 0.99
  tau: 0.05
  ent_coef: auto_0.02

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
