"""The problem's functions as machine code reaches them: in straight-line code, in loops, or by calling back."""
