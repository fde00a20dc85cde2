"""What the reference adds to the plain method, so that hard stages are solved too."""
