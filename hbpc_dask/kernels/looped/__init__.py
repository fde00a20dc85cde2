"""The compiled engine's source for large systems and for callbacks: terms, Newton's iteration and linear solvers.

The rest of its source is that of `kernels/compiled`. Here a pack holds four neighbouring unknowns of one block, not one
unknown of four blocks. The blocks of a wavefront meet in the triangular solves, which read each factor once for all.
"""
