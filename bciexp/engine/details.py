# SHIM
# ruff: noqa
from bciexp.engine.outcome import LATENCIES as LATENCIES
from bciexp.engine.outcome import OCCLUDED_FOLDS as OCCLUDED_FOLDS
from bciexp.engine.outcome import details as details
from bciexp.engine.outcome import fold_occlusion as fold_occlusion
from bciexp.engine.outcome import gets_occlusion as gets_occlusion
from bciexp.engine.outcome import vote_details as vote_details
