"""Reading and writing tables. It knows no finance."""
