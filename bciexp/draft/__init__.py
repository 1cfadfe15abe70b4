"""What ``bciexp init`` writes: the starter experiment, or a draft for a folder of recordings.

``folder_scan.py`` finds the settings that read the folder, ``design_guessing.py`` guesses the
classes and the window, and ``drafting.py`` writes the text.
"""
