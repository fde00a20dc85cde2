"""The user's code as text: whose a line is and where, and rewriting it for the tracer."""
