"""Simulated EEG, for trying bciexp and for testing it.

``sources.py`` models a head and its rhythms. ``populations.py`` builds in-memory datasets on that
model. ``stand_in_files.py`` simulates small copies of the published datasets, which
``published_layouts.py`` writes in each dataset's own file format.
"""
