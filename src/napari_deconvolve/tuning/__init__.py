"""Automatic choices: calibration, stopping rules and the weight of the penalty."""
