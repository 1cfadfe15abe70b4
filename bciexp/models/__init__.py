"""Saved models: the `Model` class, its file format, and its use on new recordings. Internal.

Start reading at `model.py`. `labelling.py` implements `bciexp predict`, `replaying.py` implements
`bciexp replay`, and `inputs.py` finds the recordings for both.
"""
