"""Listing the polyads of a network."""
