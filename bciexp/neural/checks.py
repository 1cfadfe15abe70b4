# SHIM
# ruff: noqa
from bciexp.neural.pretraining_checks import _OTHER_NAMES as _OTHER_NAMES
from bciexp.neural.pretraining_checks import _intake_remarks as _intake_remarks
from bciexp.neural.pretraining_checks import _require_microvolts as _require_microvolts
from bciexp.neural.pretraining_checks import _require_unseen as _require_unseen
from bciexp.neural.pretraining_checks import _usual_name as _usual_name
from bciexp.neural.pretraining_checks import _warnings_of_unknowns as _warnings_of_unknowns
from bciexp.neural.pretraining_checks import network_findings as network_findings
from bciexp.neural.pretraining_checks import require_unseen_dataset as require_unseen_dataset
