"""The experiment file, from its text to a checked `Experiment`. Internal.

`experiment_file` is the entry point. It reads the text with `yaml_source` and applies ``--set``.
`experiment` then checks the values, with the help of a module for each large section.
"""
