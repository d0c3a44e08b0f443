"""The conditional likelihood of the three-way model, by Markov chains."""
