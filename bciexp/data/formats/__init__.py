"""The readers of file formats. Each takes a `File` and reports what it holds, as `Contents`.

``by_suffix`` lists the formats and calls the right reader. A new format is one reader here, and one
line in that list.
"""
