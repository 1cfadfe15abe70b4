"""The datasets of published papers and competitions.

Each class knows its files' names, their layout and where they are served. ``docs/datasets.md``
describes the recordings.
"""
