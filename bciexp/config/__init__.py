"""The experiment file, from its text to a checked `Experiment`. Internal.

`experiment_file` is the way in. The text goes through `yaml_source` and `overrides` to plain
values, which `experiment` checks with the help of a module for each large section.
"""
