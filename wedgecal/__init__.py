"""Calibrate, check and simulate dual-wedge airborne lidar scanners."""
