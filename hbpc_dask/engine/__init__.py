"""The method as machine code: blocks, Newton's iteration, the error test, and the loops over steps."""
