# The TD3 recipe, for RL Baselines3 Zoo. `gym-bistable train --method td3` reads this same file.
# Write numbers with a decimal point: the zoo reads 1e-3 as text.

BistableChain-v0: &recipe
  policy: MlpPolicy
  n_timesteps: 1500000
  n_envs: 512
  env_kwargs: &environment
    reward: bounded          # the logarithm of the distance from the target
    observation: multiscale  # coarse and fine offsets from the target, and the springs' forces
    revisit_share: 0.5       # half of the episodes begin in a state that was visited before
    rest_share: 0.3
    require_hold: true
    end_on_breach: true
  vec_env_wrapper: gym_bistable.training.batched
  callback:
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.NoiseSpread:
        lowest: 0.01
    # A lightly damped chain starts with more damping. On any chain, this keeps the best actor.
    - gym_bistable.training.TransferCallback:
        ramp: 0.3
  policy_kwargs: >-
    dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU, n_critics=1,
    optimizer_class=get_class_by_name("gym_bistable.training.SOAP"))
  learning_rate: lin_0.01
  buffer_size: 200000
  learning_starts: 10000
  batch_size: 256
  train_freq: 1
  gradient_steps: 4
  n_steps: 4
  gamma: 0.99
  tau: 0.2
  policy_delay: 2
  noise_type: normal
  noise_std: 0.4
  target_policy_noise: 0.15

BistableChain4-v0:
  <<: *recipe
  n_timesteps: 2000000

# Harder chains need more precision: a wider network, which learns more slowly and from larger
# batches, and less smoothing of the target.
BistableChain6-v0: &wide
  <<: *recipe
  n_timesteps: 8000000
  policy_kwargs: >-
    dict(net_arch=[96, 96, 96], activation_fn=nn.SiLU, n_critics=1,
    optimizer_class=get_class_by_name("gym_bistable.training.SOAP"))
  learning_rate: lin_0.005
  batch_size: 512
  gradient_steps: 3
  tau: 0.1
  target_policy_noise: 0.03

BistableChain8-v0:
  <<: *recipe
  n_timesteps: 28000000
  env_kwargs:
    <<: *environment
    observation: relative
  policy_kwargs: >-
    dict(net_arch=[128, 128, 128], activation_fn=nn.SiLU, n_critics=1,
    optimizer_class=get_class_by_name("gym_bistable.training.SOAP"))
  learning_rate: lin_0.002
  buffer_size: 500000
  # Protocols take about 200 steps, so the critic looks further ahead and changes more slowly.
  n_steps: 6
  gamma: 0.994
  tau: 0.05
  target_policy_noise: 0.02

BistableShells-v1: &rig
  <<: *wide
  n_timesteps: 10000000
  noise_std: 0.7  # with less, some runs never find how to flip the stiffest spring

BistableTable-v0: *rig

BistableMassInMass-v1: &mass_in_mass
  <<: *wide
  n_timesteps: 20000000

BistableShells-v0: *rig

BistableMassInMass-v0: *mass_in_mass

# The recipe above learns poorly when the chain changes between episodes. This entry is therefore the
# same as in td3_plain.yml.
BistableChainVaried-v0:
  policy: MlpPolicy
  n_timesteps: 2000000
  n_envs: 128
  env_kwargs:
    require_hold: true
    rest_share: 0.3
  vec_env_wrapper: gym_bistable.training.batched
  callback:
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.NoiseSpread:
        lowest: 0.01
  policy_kwargs: "dict(net_arch=[96, 96, 96], activation_fn=nn.SiLU)"
  learning_rate: lin_0.003
  buffer_size: 1000000
  learning_starts: 10000
  batch_size: 256
  train_freq: 1
  gradient_steps: 6
  n_steps: 3
  gamma: 0.99
  tau: 0.05
  policy_delay: 2
  noise_type: normal
  noise_std: 0.3
  target_policy_noise: 0.02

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
