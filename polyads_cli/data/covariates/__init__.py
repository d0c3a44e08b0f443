"""Columns as functions of a cell, and the terms that are made of them."""
