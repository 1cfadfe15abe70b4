"""Pipelines: the base classes of steps, the tree of steps, and the code that fits and applies it.

Start reading at `walk.py`. Its `Walk` passes selected trials (`Rows`, rows.py) through a `Pipeline`
(tree.py), and returns a `FittedPipeline` (fitted.py) or a `Prediction` (prediction.py).
"""
