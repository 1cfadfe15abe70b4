"""Decoding a stream of samples with a fitted pipeline: live, or replayed from a recording.

Start reading at `stream.py`. A `Stream` scores windows of the signal, and a `Rule` turns their
scores into commands. A replay (replay.py) and a live session (live.py) both use a `Stream`.
"""
