# SHIM
# ruff: noqa
from bciexp.engine.covariance_first import COMMUTING as COMMUTING
from bciexp.engine.covariance_first import _commutes as _commutes
from bciexp.engine.covariance_first import covariance_first as covariance_first
from bciexp.engine.covariance_first import is_sample_covariance as is_sample_covariance
from bciexp.engine.covariance_first import works_on_covariances as works_on_covariances
