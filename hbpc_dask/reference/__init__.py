"""The method in plain NumPy, for any function and any size. Read scheme.py, stage.py and newton.py, in this order."""
