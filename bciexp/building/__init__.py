"""From the spec of a pipeline to a `Pipeline` that can run, and back to a file. Internal."""
