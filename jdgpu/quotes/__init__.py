"""Option quotes, and their reader."""
