"""Orbit sums, identification and the minimum of the loss."""
