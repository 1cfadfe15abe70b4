"""`bciexp inspect`: a look at the data before any score, to check its unit, cues and labels.

`subject` measures each subject, and `overview` joins them. `diagnosis` checks the measurements,
`signal_figures` and `class_figures` draw them, and `page` assembles the HTML page.
"""
