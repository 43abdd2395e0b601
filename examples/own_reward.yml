# A short TD3 run on the reward and the observation in own_reward.py.

BistableChain-v0:
  env_kwargs:
    reward: "own_reward:reward"
    observation: "own_reward:observation"
    revisit_share: 0.5
  vec_env_wrapper: gym_bistable.training.batched
  callback:
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.NoiseSpread:
        lowest: 0.01
  policy: MlpPolicy
  policy_kwargs: >-
    dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU, n_critics=1,
    optimizer_class=get_class_by_name("gym_bistable.training.SOAP"))
  n_timesteps: 200000
  n_envs: 128
  learning_rate: lin_0.005
  buffer_size: 200000
  learning_starts: 10000
  batch_size: 256
  train_freq: 1
  gradient_steps: 2
  n_steps: 4
  gamma: 0.99
  tau: 0.1
  noise_type: normal
  noise_std: 0.4
  target_policy_noise: 0.15
