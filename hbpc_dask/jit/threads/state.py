"""The memory that a team of threads shares. chunks.py says how they use it."""

from __future__ import annotations

from hbpc_dask.jit.structs import Address, Code, Integers, Struct

MOST_CHUNKS, LINE = 288, 128
"""A loop has at most so many chunks. Each has so many bytes for its claim and for its result: whole cache lines."""
LEAD = 0
"""The task that runs a loop. Any other task is the number of a thread that is to help."""
MOST_SPLITS = 16


class Crew(Struct):
    """Each group of eight fields is a cache line, so their order matters."""

    entry: Code  # The unit of chunks.py, or 0 while one thread does it all.
    threads: int  # So many are awake.
    claims: Address  # Each chunk's line holds the last generation in which it was taken.
    results: Address  # Each chunk's line holds its pack.
    patience: int  # An idle thread spins so often before it sleeps.
    clock: Code  # C's clock_gettime while the loops are measured, and otherwise 0.
    splits: Integers  # Pairs of a number of threads, and the nanoseconds that they would take.
    loads: Integers  # The nanoseconds of each thread, and then of each chunk.

    ticket: int  # The leader publishes the loop's generation, threads and chunks here.
    function: Code  # It does one chunk.
    arguments: Address  # The function's other arguments lie here.
    count: int  # The loop's items, and in the low 16 bits its chunks.
    padding_1: int  # It is unused.
    padding_2: int  # It is unused.
    padding_3: int  # It is unused.
    padding_4: int  # It is unused.

    generation: int  # The leader counts the loops in it.
    due: int  # `done` must reach this before the loop is over.
    loops: int  # So many were measured.
    in_loops: int  # The nanoseconds in those loops, with the measuring.
    work: int  # The same without it.
    seconds: int  # The clock writes its seconds here.
    nanoseconds: int  # And their fraction here.
    padding_5: int  # It is unused.

    done: int  # The other threads count their chunks of all loops in it.
