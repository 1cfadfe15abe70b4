# SHIM
# ruff: noqa
from bciexp.datasets.dataset import Dataset as Dataset
from bciexp.datasets.dataset import Part as Part
from bciexp.datasets.dataset import _class_key as _class_key
from bciexp.datasets.dataset import _subject_finder as _subject_finder
from bciexp.datasets.dataset import _subject_keys as _subject_keys
from bciexp.datasets.dataset import subject_ranges as subject_ranges
from bciexp.datasets.dataset import subjects_text as subjects_text
