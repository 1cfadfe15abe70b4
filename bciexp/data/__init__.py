"""From a file to a `Recording`. Datasets call this package, and users do not.

A reader in ``formats`` reports everything that a file holds, as `Contents`. ``conversion`` then
chooses the channels and the events, by the same rules for every format. ``archive`` and
``download`` bring the files, and ``electrodes`` knows the names and positions of the 10-05 system.
"""
