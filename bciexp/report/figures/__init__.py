"""Figures, drawn from the result tables alone. Importing a module here imports matplotlib.

`gallery` chooses the figures of an experiment, and the other modules draw them. A
``title_suffix`` is a caveat such as " (simulated data)".
"""
