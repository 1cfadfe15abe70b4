"""Hyperparameter searches. Importing this package does not import Optuna. Internal.

A `tuned` pipeline has a space of *points*, each of which stands for a pipeline: the settings of a
chain (`naming`, `space`), whole pipelines (`listed`, `auto`, `portfolios`) or `electrode_sets`.

A `study` takes points from `proposals`, scores them by its `objective`, and keeps them in a
`storage`. Its `selection` makes a winner of them, which `choosing` puts in the search's place.
"""
