"""The engine runs an experiment's work in parallel, and computes nothing twice. Internal.

A command wraps its data, splits and pipelines in a `Workload`, and calls a function of `scheduler`.
The scheduler divides the work into `tasks`, skips those whose results are in the `cache`, and hands
the rest to a `pool` of local processes or to a Dask `cluster`. The `board` shows their progress.
Inside a task, the `runner` fits the pipeline, and the `memo` keeps the outputs of steps that
several pipelines share.
"""
