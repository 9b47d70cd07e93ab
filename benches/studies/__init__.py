"""Simulation studies, which `benches/measurements.py` runs."""
