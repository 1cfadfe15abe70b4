"""The step contract, the pipeline as a tree, and the one walk that fits and applies it."""
