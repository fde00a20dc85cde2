"""The fused grain of the compiled backend: the blocks of one wavefront, side by side in vector lanes."""
