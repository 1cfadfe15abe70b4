"""Doing the work once, and in parallel: the cache, the engine and the process pool. Internal."""
