"""Figures, drawn from the result tables alone. Importing a module here imports matplotlib."""
