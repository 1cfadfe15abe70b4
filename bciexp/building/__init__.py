"""Builds a runnable `Pipeline` from its spec (names and settings), and the reverse. Internal."""
