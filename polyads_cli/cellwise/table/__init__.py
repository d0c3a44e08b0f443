"""The table of the cells that can matter, with their counts, effects and covariates."""
