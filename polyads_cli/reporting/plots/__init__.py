"""Plots of fits and of studies."""
