"""Python's side of `kernels/looped`: it lays out the memory, plans the linear algebra and serves callbacks."""
