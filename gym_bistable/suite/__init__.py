"""A fixed suite of tasks, on which any method can be compared with the planner."""
