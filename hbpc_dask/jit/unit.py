"""A unit of compilation: a module whose ``entry(struct, task)`` becomes machine code, once for all problems."""

from __future__ import annotations

from typing import NamedTuple


class Unit(NamedTuple):
    module: str
    width: int = 0
    """The slots in a pack; 0 is as many as suit the CPU."""
    is_single: bool = False
    """Whether packs hold float32, not float64."""
    along_rows: bool = False
    """Whether a pack holds neighbouring unknowns of one block, and not one unknown of several blocks."""
    of_directions: bool = False
    """Whether a pack holds one unknown's sensitivities in several directions."""


compiling = Unit("", 4)
"""The one at hand. Each has a process of its own, which sets this before it imports the module."""

SPECIAL = "scipy_"
"""In the code of any unit or problem, this starts the name of a C function of `scipy.special.cython_special`."""
