"""The bridge to MOABB, the benchmark library for BCI datasets.

``importing.py`` opens MOABB's datasets as bciexp's, and ``exporting.py`` does the reverse.
``offline.py`` keeps MOABB from the network while it reads.
"""
