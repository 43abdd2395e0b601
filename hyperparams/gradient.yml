# The settings of `gym-bistable train --method gradient`, which is the analytic policy gradient alone.
# The layout is that of RL Baselines3 Zoo's files, but the zoo has no such algorithm. A setting that
# is not given here comes from pipeline.yml.

BistableChain-v0: &three
  # Training stops after this many simulated steps.
  n_timesteps: 2000000
  # One update uses this many rollouts.
  n_envs: 32
  # These are the widths of the policy's hidden layers.
  net_arch: [64, 64, 64]
  # This is the first learning rate of the optimiser SOAP. It falls linearly to zero.
  learning_rate: 0.005

  # --- The cost of a step. Distances are in the units of the observation, where a tolerance is 0.1.

  # Each spring weighs this many times as much as the next one further from the wall.
  ratio: 1.4
  # A squared velocity weighs this many times as much as a squared deformation.
  speed: 0.5
  # Beyond this distance, the cost grows only as the logarithm of the distance.
  knee: 1.0
  # Below this distance, the cost is quadratic.
  floor: 0.05
  # The gradient of one rollout's cost by its state (the adjoint) is clipped to this norm.
  clip: 10.0

BistableChain4-v0:
  <<: *three
  n_timesteps: 8000000
  net_arch: [96, 96, 96]

BistableShells-v0: &rig
  <<: *three
  n_timesteps: 8000000
  net_arch: [96, 96, 96]
  # This weighs going near or past a limit, as a mean over a rollout of the usual length.
  limits: 10.0
  env_kwargs:
    # Every episode starts at rest.
    rest_share: 1.0

BistableMassInMass-v0: *rig
