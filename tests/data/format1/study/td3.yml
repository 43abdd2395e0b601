# Trial 0, the best of 1 in the study gym-bistable-td3-afd1a682b788.
BistableChain-v0:
  policy: MlpPolicy
  n_timesteps: 600000
  n_envs: 64
  env_kwargs:
    require_hold: true
    rest_share: 0.5
  vec_env_wrapper: gym_bistable.training.batched
  callback:
  - gym_bistable.training.Accelerate
  - gym_bistable.training.MatchEvaluation
  - gym_bistable.training.NoiseSpread:
      lowest: 0.01
  policy_kwargs: dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU)
  learning_rate: lin_0.004
  buffer_size: 1000000
  learning_starts: 10000
  batch_size: 128
  train_freq: 1
  gradient_steps: 8
  n_steps: 3
  gamma: 0.99
  tau: 0.05
  policy_delay: 2
  noise_type: normal
  noise_std: 0.3
  target_policy_noise: 0.02
