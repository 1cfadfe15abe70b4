"""Simulated EEG, for trying bciexp and for testing it.

``sources.py`` models a head and its rhythms. ``populations.py`` makes datasets of that, in memory.
``stand_in_files.py`` makes files of it, in the layouts that ``published_layouts.py`` writes.
"""
