# A plain TD3 recipe, which uses only `step` and `reset`, the paper's reward, and Adam.
# It masters up to four well-damped springs. To train from nothing, prefer td3.yml.
# `transfer`, `train --from` and the pipeline's last phase use this recipe for an agent that has the
# relative observation, and whose critics predict the paper's reward.

BistableChain-v0: &plain
  policy: MlpPolicy
  n_timesteps: 600000
  n_envs: 64
  env_kwargs:
    require_hold: true
  vec_env_wrapper: gym_bistable.training.batched
  callback:
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.NoiseSpread:
        lowest: 0.01
    - gym_bistable.training.Restart:
        after: 200000
  policy_kwargs: "dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU)"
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

BistableChain4-v0: &long
  <<: *plain
  n_timesteps: 2000000
  n_envs: 128
  batch_size: 256
  callback:  # no Restart: four springs are still being learned long after that
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.NoiseSpread:
        lowest: 0.01

BistableChain6-v0: *long

BistableChain8-v0: *long

BistableChainVaried-v0:
  <<: *plain
  n_timesteps: 2000000
  n_envs: 128
  env_kwargs:
    require_hold: true
    rest_share: 0.3
  policy_kwargs: "dict(net_arch=[96, 96, 96], activation_fn=nn.SiLU)"
  learning_rate: lin_0.003
  batch_size: 256
  gradient_steps: 6
  callback:
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.NoiseSpread:
        lowest: 0.01

# From nothing, this recipe writes only a few of a rig's transitions.
BistableShells-v0: &rig
  <<: *plain
  n_timesteps: 1500000
  env_kwargs:
    require_hold: true
    rest_share: 1.0
  callback:
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.NoiseSpread:
        lowest: 0.01

BistableMassInMass-v0: *rig

BistableShells-v1: *rig

BistableMassInMass-v1: *rig

BistableTable-v0: *rig
