# The recipe of Jules, Michel, Douin and Lechenault (arXiv:2205.03471), on unchanged SB3.
BistableChainPaper-v0: &paper
  policy: MlpPolicy
  n_timesteps: 2000000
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
