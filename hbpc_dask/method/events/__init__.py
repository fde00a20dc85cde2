"""The rules for roots and resets, and the tables that hold them. The engine and Python's loop share both."""
