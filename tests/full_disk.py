"""A limit on the size of files, which stands for a full disk."""

import contextlib
import resource


@contextlib.contextmanager
def space_for(size):
    """Writes beyond it fail, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
