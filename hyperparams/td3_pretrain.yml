# Recipes in which the callback `Pretrain` builds the actor from planned protocols and the
# simulator's gradients. TD3 only takes that actor over. Prefer these to td3.yml when you want the
# shortest protocols on a rig, and do not mind that the method is not reinforcement learning.

BistableShells-v1: &pretrained
  policy: MlpPolicy
  n_timesteps: 30000
  n_envs: 64
  env_kwargs:
    require_hold: true
  vec_env_wrapper: gym_bistable.training.batched
  callback:
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.Pretrain
  policy_kwargs: "dict(net_arch=[96, 96, 96], activation_fn=nn.SiLU)"
  learning_rate: lin_0.0003
  buffer_size: 50000
  learning_starts: 10000
  batch_size: 128
  train_freq: 1
  gradient_steps: 8
  n_steps: 3
  gamma: 0.99
  tau: 0.05
  policy_delay: 2
  noise_type: normal
  noise_std: 0.05
  target_policy_noise: 0.02

BistableMassInMass-v1: *pretrained

BistableTable-v0:
  <<: *pretrained
  callback:
    - gym_bistable.training.Accelerate
    - gym_bistable.training.MatchEvaluation
    - gym_bistable.training.Pretrain: {room: 0.92, thrust: 0.95, slower: 1.05, cloning_updates: 12000, updates: 4000, learning_rate: 0.0002}
