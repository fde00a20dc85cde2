"""What compiled code is written in. These modules import Numba, so only a process that compiles imports them."""
