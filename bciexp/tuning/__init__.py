"""Hyperparameter searches. Importing this package does not import Optuna. Internal.

`naming` and `space` define the *points* (combinations of settings) and build their pipelines. A
`study` takes points from `proposals`, scores them by its `objective`, keeps them in a `storage`,
and returns a `history`.
"""
