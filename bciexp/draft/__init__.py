"""The experiment files that ``bciexp init`` writes: a starter, or one guessed from a folder."""
