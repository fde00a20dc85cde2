"""The workspace of a large system. A kernel has one for each of the blocks that it computes at once."""

from __future__ import annotations

from hbpc_dask.engine.state import Workspace
from hbpc_dask.functions.compiled.state import Calls
from hbpc_dask.jit.structs import Address, Code, Struct
from hbpc_dask.jit.threads.state import Crew
from hbpc_dask.linalg.interface import Matrix


class History(Struct):
    """What one stage of one level remembers from its last step."""

    rate: float  # Newton's iteration converged at this; 0 if that is not known.
    first_update: float  # Its size in tolerances, which is about the level's correction.
    step_end: float  # The first stage has the time at which that step ended.
    h: float  # It also has that step's size.
    steps: int  # It counts the level's steps.
    calls: int  # It knows how many calls the level's differences take at least, as newton/spacing.py found; or 0.


class GrowthWatch(Struct):
    """What the top level's stages have shown of growing modes."""

    is_damped: bool  # Whether one of them damps such a mode.
    examine: Code  # Python looks closely at the stage that the next five describe, and sets that.
    point: Address  # The stage.
    base: Address  # The state from which its step began.
    t: float  # Its time.
    tau: float  # The τ of method/stages/growth.py.
    suspects: int  # The screen has found so many signs of growth.


class RowWorkspace(Workspace):
    team: Crew  # The threads that share the rows.
    calls: Calls  # The problem's routines.
    matrix: Matrix  # The Newton matrix.
    watch: GrowthWatch  # All workspaces share it.
    k_max: int  # The top level.
    settles: bool  # Whether any level may turn out to be the top, as with k_max="auto".
    first_level: int  # The lowest level that this kernel computes.
    by_level: bool  # Whether no level's result may depend on which others this kernel computes.
    slack_levels: int  # The levels below this may leave errors to the next.
    saves_calls: bool  # Whether they do so to spare functions that are called back, as newton/rows.py describes.
    histories: History  # Those of all levels' stages, and then of the stages for output.
    history: History  # That of this level's first stage.
    progress: int  # How far Newton's iteration is.
    last_size: float  # That of its last update, in tolerances.
    floor: float  # With fixed steps, rounding has left this much in any component.
