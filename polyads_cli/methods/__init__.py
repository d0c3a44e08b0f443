"""The estimators. `registry.py` lists them."""
