"""The pricing methods, their interface, and plans."""
