# The settings of `gym-bistable train --method pipeline`. docs/learning.md explains the method.
#
# Every chain takes the section `pipeline`, and then each later section that applies to it. To change
# a setting, give `train --hyperparams FILE` a copy of this file, or a file with only your changes:
#
#     pipeline: {rounds: 10}
#
# An action is a share of the largest command. The use of a limit is 0 at rest, and 1 at the limit.
# A tolerance is the success rule's bound on a deformation or a velocity.

pipeline:
  # These are the widths of the policy's hidden layers.
  net_arch: [64, 64, 64]
  # This scales the random weights of the first layer.
  input_gain: 0.5

  # --- Demonstrations. The planner finds a path for each transition.

  # The planner makes this many passes over the transitions. Later passes can join earlier paths.
  tries: 2
  # In one pass, it makes this many fresh starts for each transition.
  guesses: 1
  # At first, it plans at most this many transitions.
  most_planned: 1024
  # After each round, it plans at most this many failing transitions again.
  most_replanned: 128
  # A path may use this share of the largest command. The rest is left for feedback.
  thrust: 0.92
  # A path's force is also capped at this multiple of the largest switching force. 0 sets no cap.
  most_force: 0.0
  # A path may use this share of the room to each limit.
  room: 0.8
  # A path ends within this many tolerances of its target.
  aim: 0.6
  # Couplings end within this many tolerances, since they would otherwise ring.
  coupling_aim: 0.05
  # On a rig, each path is smoothed by a cost on its squared actions, which has this weight.
  calm: 0.02
  # On a rig, each path is also tried with this many times its steps.
  slower: 1.12
  # The cheapest path is kept. Its price is steps × (1 + frailty_price × f²), where f is the share
  # of noisy runs along it that fail.
  frailty_price: 1.5

  # --- The linear-quadratic regulator (LQR) that tracks each path. Its weights are relative to that
  # of an error of one extent, which is the standard deviation of the state along the paths.

  # This weighs an error of one tolerance, once the path has reached the target.
  end_weight: 0.1
  # This weighs a correction as large as the largest command.
  action_weight: 20.0
  # This weighs a change of 1 in the use of a limit, where the path touches that limit.
  limit_weight: 10.0
  # Every path ends with this many steps at rest in the target.
  tail: 8
  # A state has left its path once it is more than this many extents away.
  tube: 0.5

  # --- Behaviour cloning. The policy learns to imitate the regulator.

  # Cloning makes this many updates.
  cloning_updates: 1500
  # This is its learning rate. Both cloning and the policy gradient use the optimiser SOAP, with a
  # rate that falls linearly to zero.
  cloning_rate: 0.005
  # One update uses this many samples.
  cloning_batch: 512
  # This many samples are collected for each step of each path.
  samples_per_step: 90
  # No more than about this many samples are collected in all.
  most_samples: 2000000
  # This is the strongest noise on the actions, in the runs that collect samples or price a path.
  action_noise: 0.08
  # The loss is quadratic up to this error in an action, and linear beyond it.
  huber: 0.1

  # --- The analytic policy gradient. The policy descends its cost through the simulator.

  # Training stops after this many rounds, or as soon as every transition holds.
  rounds: 5
  # One round makes this many updates.
  updates: 1000
  # This is the learning rate of the first round. Later rounds use half of it.
  learning_rate: 0.001
  # The learning rate is capped at this value.
  highest_rate: 1.0
  # One update uses this many rollouts.
  n_envs: 32
  # This share of the rollouts starts as the environment's episodes do. The others start at rest.
  free_starts: 0.2
  # A transition that always fails is drawn 1 + priority times as often as one that always holds.
  priority: 6.0
  # A rollout pays for its distance from the target during a window of steps. For a transition that
  # holds, the window opens after this share of the steps that it now needs.
  hurry: 0.9
  # The window lasts for this share of the steps before it, and a few steps more.
  window: 0.15
  # Before its window, a failing transition pays for its distance from its planned path. Each step
  # has this weight, while the whole window has a weight of about 1.
  tracking: 0.025
  # In the first half of a round, the gradient of cloning the failing transitions' paths is added.
  # Its norm is this share of the policy gradient's.
  pull: 0.6

  # --- The cost of a step. Distances are in the units of the observation, where a tolerance is 0.1.

  # Each spring weighs this many times as much as the next one further from the wall.
  ratio: 1.4
  # A squared velocity weighs this many times as much as a squared deformation.
  speed: 1.0
  # Beyond this distance, the cost grows only as the logarithm of the distance.
  knee: 0.5
  # Below this distance, the cost is quadratic.
  floor: 0.05
  # The gradient of one rollout's cost by its state (the adjoint) is clipped to this norm.
  clip: 3.0
  # This weighs a step's use of a limit beyond `free_use`.
  limits: 0.6
  # Up to this use, a limit costs nothing.
  free_use: 0.85
  # The cost of a limit is quadratic up to this excess over `free_use`, and linear beyond it.
  gentle: 0.1

  # --- Slow chains. A chain's slowness is the number of steps in a usual protocol, divided by that
  # on the paper's chain. A slower chain magnifies each change of the policy more. So
  # `cloning_updates` is multiplied by the slowness, and `learning_rate` is divided by a power of it.

  # For this purpose, the slowness is kept between 1 and this value.
  most_slowness: 4.0
  # This is that power.
  rate_power: 1.5

  # --- A curriculum trains on an easier copy of the chain, whose damping falls in rungs.
  curriculum: false
  # The first rung has this damping, in natural dampings.
  first_damping: 0.95
  # The first rung and the last each get up to this many rounds.
  easy_rounds: 3
  # A round on the first rung has this many updates.
  easy_updates: 1000
  # The later rounds on the last rung have this many updates.
  last_updates: 1800
  # The learning rate starts here, and is multiplied by rung_decay from rung to rung.
  easy_rate: 0.002
  rung_decay: 0.9
  # Past the first rung the outer springs weigh more. Otherwise a policy leaves them wrong, to keep
  # the inner ones from ringing.
  later_cost: {ratio: 0.333, speed: 0.1, knee: 2.0}

  # --- TD3 runs last. These settings overrule those of the chain's entry in td3_plain.yml.
  td3: {n_timesteps: 16000, learning_rate: lin_0.001, buffer_size: 50000}

# This section applies to a chain with a slowness of 1.3 or more, unless it is a rig.
slow:
  net_arch: [96, 96, 96]
  tries: 3
  updates: 600

# This section applies to a chain of four springs or more, unless it is a rig.
four_springs:
  net_arch: [96, 96, 96]
  tries: 1
  cloning_updates: 4000
  updates: 1000

# This section applies to a lightly damped chain of up to four springs, with a tight tolerance on
# speed. Hard pushes make such a chain chaotic, and its gradients then undo what cloning has taught.
ringing:
  most_force: 35.0
  cloning_updates: 16000
  updates: 300
  learning_rate: 0.00005

# This section applies to a chain of five springs or more, which has too many paths to plan.
five_springs:
  curriculum: true
  cloning_updates: 0
  rounds: 3
  updates: 600
  learning_rate: 0.0005

# This section applies to a chain of six springs or more.
six_springs:
  updates: 3000
  easy_updates: 5000
  last_updates: 9000

# This section applies to a rig: a chain with limits, loads, a stage, or a layout other than series.
rig:
  net_arch: [96, 96, 96]
  # Near a limit, a small change of the state calls for a different action.
  input_gain: 2.0
  tries: 4
  guesses: 2
  # Only accurate cloning teaches the policy to keep to the limits. A penalty alone does not.
  cloning_updates: 24000
  updates: 600
  learning_rate: 0.00003
  most_slowness: 1.0
  free_starts: 0.0
  ratio: 1.0
  speed: 2.0
  knee: 0.3
  clip: 1.0

# This section applies to a rig of four cells or more.
long_rig:
  net_arch: [128, 128, 128]
  tries: 3
  cloning_updates: 40000
  updates: 2000

# This section applies when training starts from an agent (`--from`). Cloning is skipped, since it
# would overwrite what the agent has learned.
warm_start:
  curriculum: false
  cloning_updates: 0
  rounds: 5
  highest_rate: 0.0004
