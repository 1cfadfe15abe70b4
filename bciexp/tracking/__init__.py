"""Logging to MLflow, and reading back. Internal. Importing this package does not import MLflow.

`pipeline_runs`, `study_runs` and `model_run` say what each MLflow run should hold, as a
`RunRecord`. A launch's `Tracker` appends those records to a file, its `spool`. A child process
runs `sync`, which reads the spool and has an `Uploader` add whatever the store lacks. So the work
never waits for the store, and the next `sync` uploads what a crash or a dead server left behind.
"""
