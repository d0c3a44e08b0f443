"""The edge list: its ids, its rows, and which cells are observed."""
