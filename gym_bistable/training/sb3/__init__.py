"""The plugin for Stable-Baselines3 and rl-zoo3: callbacks, the `VecEnv`, and the TD3 update."""
