# SHIM
# ruff: noqa
from bciexp.report.pages import analysis_marks as analysis_marks
from bciexp.report.pages import any_pipeline_reads_otherwise as any_pipeline_reads_otherwise
from bciexp.report.pages import dataset_description as dataset_description
from bciexp.report.pages import one_line_description as one_line_description
from bciexp.report.pages import overall_description as overall_description
from bciexp.report.pages import record_marks as record_marks
from bciexp.report.pages import title_marks as title_marks
