# SHIM
# ruff: noqa
# mypy: ignore-errors
from bciexp.findings import Finding as _Finding
from bciexp.inspection.diagnosis import diagnose


class Finding(_Finding):
    topic = property(lambda self: self.place[0])
    is_alarm = property(lambda self: self.level == "warning")


def findings(overview):
    return [Finding(**vars(finding)) for finding in diagnose(overview)]
