"""The engine does an experiment's work once, and in parallel. It is internal.

A command makes a `Workload` of its plan, and calls one of the functions in `scheduler`. That turns
the work into `tasks`, skips those whose results are in the `cache`, and hands the rest to a `pool`
of local processes or to a Dask `cluster`. The `board` shows their progress. Inside a task, the
`runner` walks the pipeline with a `memo`, so that steps which pipelines share are computed once.
"""
