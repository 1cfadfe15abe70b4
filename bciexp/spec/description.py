# SHIM
# ruff: noqa
from bciexp.spec.pipelines import Extent as Extent
from bciexp.spec.pipelines import StepDescription as StepDescription
