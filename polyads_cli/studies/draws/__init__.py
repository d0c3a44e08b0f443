"""How each design of `studies/designs.py` is drawn."""
