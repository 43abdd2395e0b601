"""The chain, its equations of motion, and what follows from them."""
