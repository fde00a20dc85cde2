"""Code that depends on t alone, and does not take symbols. It is called on numbers, and becomes a table in the trace.

`syntax.py` cuts a function's source into steps. `steps.py` runs each on symbols, or else defers it. `deferred.py` holds
what was deferred, and `inputs.py` the symbols that went into it. Once its value meets the state, `table.py` has
`sampler.py` call it, `landmarks.py` and `fitting.py` find its pieces, and `lookup.py` record them.
"""
