"""The Polyads method."""
