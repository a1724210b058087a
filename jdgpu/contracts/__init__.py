"""The contracts, one to a file."""
