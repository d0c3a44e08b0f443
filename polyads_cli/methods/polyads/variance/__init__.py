"""The variance of the polyads' estimate."""
