"""Runs a `Job` of `train` or `transfer` on SB3's TD3.

Begin with `trainer`. `zoo_model` builds the model from the job's recipe. `model_state` packs it
for a checkpoint, and `attribute_state` does so for its wrappers, noises and callbacks.
"""
