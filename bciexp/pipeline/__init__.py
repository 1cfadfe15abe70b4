"""The step contract, the pipeline as a tree, and the one walk that fits and applies it.

Start reading at `walk.py`. It takes `Rows` (rows.py) through a `Pipeline` (tree.py) as a `Block`
(block.py), and ends in a `FittedPipeline` (fitted.py) or a `Prediction` (prediction.py).
"""
