"""The PhysioNet benchmark as a MOABB user writes it. versus_moabb.py starts it."""

import sys

from moabb.datasets import PhysionetMI
from moabb.evaluations import CrossSubjectEvaluation, WithinSessionEvaluation
from moabb.paradigms import LeftRightImagery
from moabb.pipelines import LogVariance
from pyriemann.classification import MDM, FgMDM
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC


def main(evaluation: str, n_subjects: int, jobs: int, names: list[str]) -> None:
    dataset = PhysionetMI()
    dataset.feet_runs = []  # read the same three runs a subject as bciexp
    dataset.subject_list = list(range(1, n_subjects + 1))
    pipelines = {
        "csp_lda": make_pipeline(Covariances("oas"), CSP(6), LinearDiscriminantAnalysis()),
        "csp_svm": make_pipeline(Covariances("oas"), CSP(6), SVC()),
        "csp_knn": make_pipeline(Covariances("oas"), CSP(6), KNeighborsClassifier()),
        "ts_lr": make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression()),
        "mdm": make_pipeline(Covariances("oas"), MDM()),
        "fgmdm": make_pipeline(Covariances("oas"), FgMDM()),
        "ts_svm": make_pipeline(Covariances("oas"), TangentSpace(), SVC(kernel="linear")),
        "logvar_lda": make_pipeline(LogVariance(), LinearDiscriminantAnalysis()),
    }
    kind = CrossSubjectEvaluation if evaluation == "loso" else WithinSessionEvaluation
    paradigm = LeftRightImagery(fmin=8, fmax=32)
    runner = kind(paradigm, [dataset], random_state=0, n_jobs=jobs, overwrite=True)
    runner.process({name: pipelines[name] for name in names}).to_csv("moabb.csv")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
