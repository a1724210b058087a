"""Grids in log-moneyness, and how functions are put on them and read from them."""
