"""Views of the results: the console, figures, HTML, LaTeX and the folder that holds them.

`report.Report` makes the views of `bciexp run`, `study_report.StudyReport` those of `bciexp tune`,
and `replay_report.ReplayReport` those of `bciexp replay`. `public` has the classes that users get.
"""
