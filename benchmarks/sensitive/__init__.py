"""The models and the peers of benchmarks/sensitivities.py."""
