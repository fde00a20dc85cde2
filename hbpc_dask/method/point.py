"""The rows of a *point*: a state Y with its four terms, I, F and their total time derivatives. A block is s points."""

# Rows count from the end, so that a point cut down to what a corrector needs of its base is read the same way.
I, I_DOT, Y, F, F_DOT = range(-5, 0)
ROWS = 5
