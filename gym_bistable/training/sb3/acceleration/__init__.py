"""`Accelerate`, and the compiled code that it runs in place of torch."""
