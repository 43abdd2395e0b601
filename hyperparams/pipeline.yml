# Settings of `gym-bistable train --method pipeline`. docs/training.md has the methods and their formulas.
#
# Every chain takes `pipeline`, and then each later section that fits it. To overrule a setting, give
# `train --hyperparams FILE` a copy of this file, or a file with only what you change:
#
#     pipeline: {rounds: 10}

pipeline:
  net_arch: [64, 64, 64]
  input_gain: 0.5          # of the first layer's random weights

  # Demonstrations: a planned path for each transition.
  tries: 2                 # passes over the transitions, of which later ones can join paths
  guesses: 1               # fresh starts of the planner, in one pass
  most_planned: 1024       # transitions, at first
  most_replanned: 128      # and after each round
  thrust: 0.92             # the share of the command that a path may take; the rest is for feedback
  most_force: 0.0          # a cap on that, in the largest switching force; 0 is none
  room: 0.8                # likewise, of the room to each limit
  aim: 0.6                 # how near its target it ends, in tolerances
  coupling_aim: 0.05       # the same for a coupling, which would ring
  calm: 0.02               # the weight of a squared action, on a rig,
  slower: 1.12             # where each path is also offered with so many times the steps
  frailty_price: 1.5       # what a path that bears no noise costs beside its steps

  # The tracking LQR. An error as large as the paths' extent weighs 1.
  end_weight: 0.1          # of an error of one tolerance, in the target
  action_weight: 20.0      # of a correction as large as the drive's limit
  limit_weight: 10.0       # of a change by all the room to a limit, where the path takes it all
  tail: 8                  # steps at rest in the target, with which every path ends
  tube: 0.5                # of the paths' extent: a state further off has left its path

  # Behaviour cloning of that feedback.
  cloning_updates: 1500
  cloning_rate: 0.005      # every learning rate is SOAP's, and falls linearly to zero
  cloning_batch: 512
  samples_per_step: 90     # of a path
  most_samples: 2000000
  action_noise: 0.08       # the strongest, in the runs that collect them and that price a path
  huber: 0.1               # the error in an action beyond which its loss grows linearly

  # Analytic policy gradient.
  rounds: 5                # at most: it stops once every transition holds
  updates: 1000            # in one round
  learning_rate: 0.001     # halved after the first round
  highest_rate: 1.0        # a cap on that
  n_envs: 32               # rollouts in one update
  free_starts: 0.2         # the share that start as the environment does, and not at rest
  priority: 6.0            # how much more often a transition that keeps failing is drawn
  hurry: 0.9               # one that holds pays from this share of its present steps on
  window: 0.15             # and for this share of them
  tracking: 0.025          # the weight of each step of a failing one's distance from its path
  pull: 0.6                # of cloning those paths, beside the gradient, in a round's first half
  # The cost, in the units of the observation, where a tolerance is 0.1.
  ratio: 1.4               # how much more a spring weighs than the next one out
  speed: 1.0               # the weight of squared velocities beside squared deformations
  knee: 0.5                # beyond this distance the cost grows as its logarithm
  floor: 0.05              # below this one it is quadratic
  clip: 3.0                # the largest norm of one rollout's adjoint
  limits: 0.6              # the weight of a step's use of a limit
  free_use: 0.85           # beyond this share,
  gentle: 0.1              # which is quadratic up to this much

  # The more steps a swing takes beside the paper's chain, the more a change of the weights is
  # magnified. That slowness multiplies cloning_updates, and its power divides learning_rate.
  most_slowness: 4.0
  rate_power: 1.5

  # Laid over the chain's entry in td3_plain.yml, for the last phase.
  td3: {n_timesteps: 16000, learning_rate: lin_0.001, buffer_size: 50000}

slow:                      # a slowness of 1.3 or more
  net_arch: [96, 96, 96]
  tries: 3
  updates: 600

four_springs:              # or more
  net_arch: [96, 96, 96]
  tries: 1
  cloning_updates: 4000
  updates: 1000

rig:                       # in place of those two: limits, loads, a stage, or another layout
  net_arch: [96, 96, 96]
  input_gain: 2.0          # near a limit, a small change of the state calls for another action
  tries: 4
  guesses: 2
  cloning_updates: 24000   # it is exact cloning that teaches the limits: a penalty alone does not
  updates: 600
  learning_rate: 0.00003
  most_slowness: 1.0
  free_starts: 0.0
  ratio: 1.0
  speed: 2.0
  knee: 0.3
  clip: 1.0

long_rig:                  # of four cells or more
  net_arch: [128, 128, 128]
  tries: 3
  cloning_updates: 40000
  updates: 2000

warm_start:                # `--from`: the agent has ways of its own, which cloning would overwrite
  cloning_updates: 0
  rounds: 5
  highest_rate: 0.0004
