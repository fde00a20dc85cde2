"""`solve_many`: its members, their batches, and handing those to threads or workers."""
