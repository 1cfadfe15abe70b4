"""The result tables and the verdict, as data. Internal."""
