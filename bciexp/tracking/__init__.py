"""Logging to MLflow, and reading back. Internal. Importing this package does not import MLflow.

`pipeline_runs`, `study_runs` and `model_run` describe each MLflow run as a `RunRecord`. During a
launch (one execution of a command), the `Tracker` appends these records to a file in the cache,
the spool. A child process reads the spool, and its `Uploader` adds whatever the MLflow store lacks.
So the work never waits for the store, and `bciexp sync` can finish an upload that was cut short.
"""
