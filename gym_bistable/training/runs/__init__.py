"""A run: its request, its folder and its history."""
