"""The result tables, the statistics and the verdict (the conclusions in words). Internal.

`tabulate` turns the outcomes of folds into one dataset's results, and `analysis` joins datasets and
draws the conclusions. `studies` does both for `bciexp tune`. Nothing here draws or writes a file.
"""
