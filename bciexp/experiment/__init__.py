"""The functions that run, tune and fit an experiment."""
