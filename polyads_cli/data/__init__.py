"""From users' files to checked, coded cells and their covariates."""
