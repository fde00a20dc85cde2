"""BiCGSTAB, which needs nothing but products with J."""

from hbpc_dask.functions.compiled.state import PACK
from hbpc_dask.jit.unit import Unit

UNIT = Unit(f"{__package__}.iteration", PACK, along_rows=True)
