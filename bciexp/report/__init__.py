"""Views of the results: the console, figures, HTML, LaTeX and files."""
