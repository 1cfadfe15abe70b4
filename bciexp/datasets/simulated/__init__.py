"""Simulated datasets, and simulated stand-ins for the published ones."""
