"""The limit method, which the corrections converge to."""
