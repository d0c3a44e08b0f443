"""The sandwich variance of the polyad estimator."""
