"""The one guesser: it fills in the settings that a user's folder is not given.

``settings.py`` takes the decisions in turn, and each other module makes one kind of them.
"""
