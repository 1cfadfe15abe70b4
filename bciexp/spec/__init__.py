"""The typed form of an experiment, from its file to the stored record. Internal.

A *spec* holds names and plain settings, and imports no dataset or step class. So a report can read
what was run without the code that ran it. The modules nest: a `record` holds an `experiment`, an
experiment holds `pipelines`, and a pipeline's values may be hyperparameter `searches`.
"""
