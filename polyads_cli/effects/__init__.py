"""The table of cells, and the solver that demeans terms by the fixed effects."""
