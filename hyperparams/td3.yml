# The TD3 recipe, for RL Baselines3 Zoo. `gym-bistable train --method td3` reads this same file.
# Write numbers with a decimal point: the zoo reads 1e-3 as text.

BistableChain-v0: &recipe
  policy: MlpPolicy
  n_timesteps: 1500000
  n_envs: 256
  env_kwargs: &environment
    reward: bounded
    observation: multiscale
    revisit_share: 0.5
    rest_share: 0.3
    require_hold: true
    end_on_breach: true
  vec_env_wrapper: gym_bistable.training.batched
  callback:
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.NoiseSpread:
        lowest: 0.01
    - gym_bistable.training.TransferCallback:
        ramp: 0.3
  policy_kwargs: >-
    dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU, n_critics=1,
    optimizer_class=get_class_by_name("gym_bistable.training.SOAP"))
  learning_rate: lin_0.005
  buffer_size: 300000
  learning_starts: 10000
  batch_size: 256
  train_freq: 1
  gradient_steps: 2
  n_steps: 4
  gamma: 0.99
  tau: 0.1
  policy_delay: 2
  noise_type: normal
  noise_std: 0.4
  target_policy_noise: 0.15

BistableChain4-v0: *recipe

BistableChain6-v0: *recipe

BistableChain8-v0: *recipe

BistableShells-v1: *recipe

BistableMassInMass-v1: *recipe

BistableTable-v0: *recipe

BistableShells-v0: *recipe

BistableMassInMass-v0: *recipe

BistableChainVaried-v0: *recipe

# The recipe of Jules, Michel, Douin and Lechenault (arXiv:2205.03471).
# Accelerate changes only the speed: without that line, this is stock SB3.
BistableChainPaper-v0: &paper
  policy: MlpPolicy
  n_timesteps: 2000000
  callback: gym_bistable.training.Accelerate
  policy_kwargs: "dict(net_arch=[400, 300])"
  learning_rate: 0.001
  buffer_size: 1000000
  learning_starts: 10000
  batch_size: 100
  gamma: 0.99
  tau: 0.005
  train_freq: 1
  gradient_steps: 1
  policy_delay: 2
  noise_type: normal
  noise_std: 0.1
  target_policy_noise: 0.2

BistableChain4Paper-v0: *paper
