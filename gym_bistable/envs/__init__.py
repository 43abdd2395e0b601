"""The writing task, as Gymnasium environments."""
