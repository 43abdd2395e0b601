# For a warm start at eta = 0: the best of a 20-trial study by `gym-bistable tune --eta 0 --from`.
BistableChain-v0:
  policy: MlpPolicy
  n_timesteps: 600000
  n_envs: 64
  env_kwargs:
    require_hold: true
    rest_share: 0.906
    eta: 0.0
  vec_env_wrapper: gym_bistable.training.batched
  callback:
  - gym_bistable.training.Accelerate
  - gym_bistable.training.MatchEvaluation
  - gym_bistable.training.NoiseSpread:
      lowest: 0.0166
  policy_kwargs: dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU)
  learning_rate: lin_0.00127
  buffer_size: 1000000
  learning_starts: 10000
  batch_size: 256
  train_freq: 1
  gradient_steps: 10
  n_steps: 1
  gamma: 0.98549
  tau: 0.0113
  policy_delay: 2
  noise_type: normal
  noise_std: 0.287
  target_policy_noise: 0.00579
