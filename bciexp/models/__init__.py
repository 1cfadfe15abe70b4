"""A fitted pipeline to take away: the `Model`, its file, and its use on new recordings. Internal.

Start reading at `model.py`. `labelling.py` and `replaying.py` are what `bciexp predict` and
`bciexp replay` do with a model, on the recordings that `inputs.py` finds.
"""
