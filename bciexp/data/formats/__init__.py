"""The readers of file formats. Each takes a `File` and reports what it holds, as `Contents`.

``by_suffix`` lists the formats and calls the right reader. To add a format, write a reader in this
package and add it to that list.
"""
