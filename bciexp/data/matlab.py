# SHIM
# ruff: noqa
from bciexp.data.formats.mat_file import MatStruct as Struct
from bciexp.data.formats.mat_file import cues_of as cues_of
from bciexp.data.formats.mat_file import labels_of as labels_of
