"""Seeing memory as one of the engine's structs, in compiled code."""

from __future__ import annotations

from hbpc_dask.engine.state import WORKSPACE
from hbpc_dask.jit.language.packs import struct_reader
from hbpc_dask.linalg.interface import FACTOR_SET, PANELS, REQUEST, SEGMENTS, SYSTEM, TEAM

workspace_at, system_at, request_at = struct_reader(WORKSPACE), struct_reader(SYSTEM), struct_reader(REQUEST)
set_at, panels_at, segments_at = struct_reader(FACTOR_SET), struct_reader(PANELS), struct_reader(SEGMENTS)
team_at = struct_reader(TEAM)
