"""Figures, drawn from the result tables alone. Importing a module here imports matplotlib.

`gallery` chooses the figures of an experiment, and the other modules draw them. Their argument
``marks`` is the end of a title, such as " (simulated data)".
"""
