"""From a file to a recording: formats, archives and downloads. Internal."""
