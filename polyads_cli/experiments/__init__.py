"""Simulated designs, Monte Carlo studies, subsamples and meta-analysis."""
