"""Making, caching and loading machine code, and the memory that it shares with Python. It knows no mathematics."""
