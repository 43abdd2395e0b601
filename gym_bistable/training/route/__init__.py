"""Plain `train`: plan, imitate, descend, and hand over to TD3."""
