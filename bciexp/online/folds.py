# SHIM
# ruff: noqa
from bciexp.online.excerpts import training_runs as training_runs
from bciexp.online.fold_replay import FoldReplayer as FoldReplayer
from bciexp.online.fold_replay import needs_training_runs as needs_training_runs
from bciexp.online.fold_replay import quick_rule as quick_rule
