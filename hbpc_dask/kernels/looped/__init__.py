"""What the compiled engine needs for a large system: its loops, kept factors, and Krylov iteration.

The engine's source is that of `kernels/compiled`. Here a pack holds four neighbouring unknowns of one block, not one
unknown of four blocks. The blocks of a wavefront meet in the triangular solves, which read each factor once for all.
"""
