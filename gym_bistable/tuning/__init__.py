"""Optuna studies, and the workers that share them.

| file | job |
|---|---|
| `study.py` | `tune` itself: start here |
| `search_space.py`, `recipe_keys.py` | what is searched, and where each key lies in a recipe |
| `objective.py` | one trial: train for a fixed time, and score |
| `trials.py` | which trial is the recipe's own, and when a trial is pruned |
| `report.py` | the result, and the files that a study leaves |
| `pool.py`, `worker.py` | the command's watch over its workers, and one worker's process |
| `database.py`, `journal.py` | where the trials are stored |
"""
