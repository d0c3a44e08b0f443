"""Sorted lists, frames, weights and sampling."""
