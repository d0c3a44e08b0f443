"""Simulated designs, Monte Carlo studies, subsamples and pooling."""
