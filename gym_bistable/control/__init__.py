"""Ways to write a state, and ways to judge them. Nothing here needs torch."""
