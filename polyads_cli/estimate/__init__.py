"""Orbit sums, identification, Newton, the variance and the result."""
