"""Scores an SB3 model while it learns, and keeps its best state.

Begin with `score_callback`. A `snapshot` is the model's state at one moment. A model that no
`Agent` can represent is scored through `env_copies` of its own wrappers.
"""
