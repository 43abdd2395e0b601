"""Training by descent through the simulator."""
