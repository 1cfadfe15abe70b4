"""`bciexp inspect`: a look at the data before any score, to check its unit, cues and labels.

`subject` measures each subject, and `overview` joins them. `diagnosis` says in words what they
show, the two files of figures draw it, and `page` puts all of that on one page.
"""
