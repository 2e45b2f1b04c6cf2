"""The scanner: its parameters, its beam and the motion of its wedges. No I/O."""
