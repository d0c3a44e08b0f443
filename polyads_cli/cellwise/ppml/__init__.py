"""PPML, its bias correction and its variances."""
