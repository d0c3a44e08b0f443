"""PPML, and its corrections for bias."""
