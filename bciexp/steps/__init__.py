"""Steps: scikit-learn estimators that declare what they look at."""

from bciexp.registry import Registry
from bciexp.steps.base import Given, LabelFreeStep, Step
from bciexp.steps.classifiers import KNN, LDA, SVM, Logistic
from bciexp.steps.covariance import Covariance
from bciexp.steps.csp import CSP
from bciexp.steps.scaler import Scaler
from bciexp.steps.selection import AnatomicalSelection, BackwardSelection, HistogramSelection
from bciexp.steps.spatial import CommonAverage, EuclideanAlignment, PickChannels
from bciexp.steps.tangent import TangentSpace
from bciexp.steps.temporal import BandPass, Crop, Notch, Resample

__all__ = [
    "CSP",
    "KNN",
    "LDA",
    "SVM",
    "AnatomicalSelection",
    "BackwardSelection",
    "BandPass",
    "CommonAverage",
    "Covariance",
    "Crop",
    "EuclideanAlignment",
    "Given",
    "HistogramSelection",
    "LabelFreeStep",
    "Logistic",
    "Notch",
    "PickChannels",
    "Resample",
    "Scaler",
    "Step",
    "TangentSpace",
]

STEPS: Registry[type[Step]] = Registry(
    "step",
    bandpass="bciexp.steps.temporal:BandPass",
    notch="bciexp.steps.temporal:Notch",
    resample="bciexp.steps.temporal:Resample",
    crop="bciexp.steps.temporal:Crop",
    channels="bciexp.steps.spatial:PickChannels",
    anatomical_channels="bciexp.steps.selection:AnatomicalSelection",
    backward_channels="bciexp.steps.selection:BackwardSelection",
    histogram_channels="bciexp.steps.selection:HistogramSelection",
    car="bciexp.steps.spatial:CommonAverage",
    covariance="bciexp.steps.covariance:Covariance",
    align="bciexp.steps.spatial:EuclideanAlignment",
    csp="bciexp.steps.csp:CSP",
    tangent_space="bciexp.steps.tangent:TangentSpace",
    scaler="bciexp.steps.scaler:Scaler",
    lda="bciexp.steps.classifiers:LDA",
    svm="bciexp.steps.classifiers:SVM",
    knn="bciexp.steps.classifiers:KNN",
    logistic_regression="bciexp.steps.classifiers:Logistic",
    network="bciexp.neural.network:Network",
)
