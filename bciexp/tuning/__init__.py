"""Searches over a pipeline's settings. Importing this package does not import Optuna. Internal.

`naming` and `space` turn a spec with searches into points and their pipelines. A `study` takes
points from `proposals`, scores them by its `objective`, keeps them in a `storage`, and returns a
`history`.
"""
