"""The Greeks of one group of a batch, with their errors. `pricing/greeks.py` is the way in."""
