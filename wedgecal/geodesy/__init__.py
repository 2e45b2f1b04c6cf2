"""Coordinates, time and trajectories. No I/O."""
