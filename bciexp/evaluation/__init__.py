"""How pipelines are scored: train/test splits, metrics, statistics and control analyses."""

from bciexp.evaluation.splits import Evaluation, Split
from bciexp.registry import Registry

__all__ = ["Evaluation", "Split"]

# Each keyword is the name of an evaluation in an experiment file.
EVALUATIONS: Registry[type[Evaluation]] = Registry(
    "evaluation",
    within_subject="bciexp.evaluation.within:WithinSubject",
    within_session="bciexp.evaluation.within:WithinSession",
    subsampling="bciexp.evaluation.within:Subsampling",
    chronological="bciexp.evaluation.within:Chronological",
    cross_session="bciexp.evaluation.across:CrossSession",
    loso="bciexp.evaluation.across:LeaveOneSubjectOut",
    cross_subject="bciexp.evaluation.across:CrossSubject",
    cross_dataset="bciexp.evaluation.across:CrossDataset",
    holdout="bciexp.evaluation.across:Holdout",
    calibration="bciexp.evaluation.training_size:Calibration",
    learning_curve="bciexp.evaluation.training_size:LearningCurve",
)
