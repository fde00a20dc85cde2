"""Seeing memory as one of the engine's structs, in compiled code."""

from __future__ import annotations

from hbpc_dask.kernels.compiled.packs import struct_reader
from hbpc_dask.kernels.compiled.workspace import WORKSPACE
from hbpc_dask.kernels.looped.memory import FACTOR_SET, PANELS, REQUEST, SEGMENTS, SYSTEM, TEAM

workspace_at, system_at, request_at = struct_reader(WORKSPACE), struct_reader(SYSTEM), struct_reader(REQUEST)
set_at, panels_at, segments_at = struct_reader(FACTOR_SET), struct_reader(PANELS), struct_reader(SEGMENTS)
team_at = struct_reader(TEAM)
