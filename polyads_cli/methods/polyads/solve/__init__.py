"""Minimising the loss over the polyads."""
