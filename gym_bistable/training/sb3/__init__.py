"""The plugin for Stable-Baselines3 (SB3) and rl-zoo3.

Import its public names from `gym_bistable.training`. The modules in this folder come first:

- Environments. `vec_env` is the batched `VecEnv`, and `swap` decides whether that can replace
  another. `wrappers` finds the wrappers around an environment, and `env_chains` reads and changes
  its chains.
- Models. `weights` copies weights between a model and an `Agent`, with the layers that
  `inspection` finds. `model_transfer` prepares a trained model for another chain. `goal_policy` is
  a policy for the goal environment.
- Small callbacks: `match_evaluation`, `noise_spread` and `restart`. With `callback_tree`, one
  callback finds the others.

The subfolders build on those modules, and are never imported by them:

- `acceleration`: `Accelerate`, which runs TD3's update as compiled code.
- `scoring`: scores a model while it learns, and keeps its best state.
- `transfer`: `TransferCallback`, which adds a ladder or a ramp of damping to that scoring.
- `jobs`: runs a `Job` of `train` or `transfer` on TD3, with checkpoints.
- `pretrain`: the two ways in which the pipeline's agent passes to TD3.
"""
