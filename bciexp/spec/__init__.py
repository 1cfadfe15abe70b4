"""The typed form of an experiment, from its file to the stored record. Internal.

A *spec* holds names and plain settings, and imports no dataset or step class. So a report can read
what was run without the code that ran it. A `record` holds an `experiment`, which holds
`pipelines`, in which `searches` may stand for values.
"""
