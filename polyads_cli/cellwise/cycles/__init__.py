"""The conditional likelihood given all margins, by a Markov chain that reverses cycles."""
