"""What all methods share: Newton, ranks, disclosure, and the estimate from which a result is made."""
