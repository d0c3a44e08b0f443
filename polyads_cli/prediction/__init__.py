"""What follows a fit by any Poisson method: the means at its estimate, `--fitted` and `--what-if`."""
