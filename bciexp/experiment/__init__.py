"""The experiment file as a typed spec, and the function that runs it."""
