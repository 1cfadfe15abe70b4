"""Steps: scikit-learn estimators that declare what they look at."""

from bciexp.pipeline.step import AdaptingStep, Given, LabelFreeStep, Step
from bciexp.registry import Registry
from bciexp.steps.anfc import ANFC
from bciexp.steps.band_covariance import BandCovariance
from bciexp.steps.band_stack import BandStack
from bciexp.steps.classifiers import KNN, LDA, SVM, AdaBoost, Logistic, NaiveBayes
from bciexp.steps.cleaning import RejectAmplitude, RejectMotion, Spencer, SuppressOutliers, ZScore
from bciexp.steps.covariance import Covariance
from bciexp.steps.csp import CSP, FBCSP, TRCSP
from bciexp.steps.evoked import ERPCovariance, Xdawn, XdawnCovariance
from bciexp.steps.features import DCTEnergy, EntropyFeatures, LogVariance, SlowWave, Welch
from bciexp.steps.filter_bank import FilterBank
from bciexp.steps.harmonics import HarmonicSNR, SubjectSNR
from bciexp.steps.ica import ICA, WaveletICA
from bciexp.steps.mirror import Mirror
from bciexp.steps.nearest_mean import MDM, FgMDM
from bciexp.steps.recentre import Recentre
from bciexp.steps.ridge import Ridge
from bciexp.steps.scaler import Scaler
from bciexp.steps.segments import NoisyCopies, Windows
from bciexp.steps.selection import AnatomicalSelection, BackwardSelection, HistogramSelection
from bciexp.steps.spatial import (
    CommonAverage,
    EuclideanAlignment,
    Laplacian,
    PickChannels,
    SensorimotorChannels,
)
from bciexp.steps.ssvep import CCA, FBCCA, TRCA, Strongest
from bciexp.steps.tangent import LogMap, TangentSpace
from bciexp.steps.templates import ECCA, TDCA
from bciexp.steps.temporal import BandPass, Baseline, Crop, Notch, Resample

__all__ = [
    "ANFC",
    "CCA",
    "CSP",
    "ECCA",
    "FBCCA",
    "FBCSP",
    "ICA",
    "KNN",
    "LDA",
    "MDM",
    "SVM",
    "TDCA",
    "TRCA",
    "TRCSP",
    "AdaBoost",
    "AdaptingStep",
    "AnatomicalSelection",
    "BackwardSelection",
    "BandCovariance",
    "BandPass",
    "BandStack",
    "Baseline",
    "CommonAverage",
    "Covariance",
    "Crop",
    "DCTEnergy",
    "ERPCovariance",
    "EntropyFeatures",
    "EuclideanAlignment",
    "FgMDM",
    "FilterBank",
    "Given",
    "HarmonicSNR",
    "HistogramSelection",
    "LabelFreeStep",
    "Laplacian",
    "LogMap",
    "LogVariance",
    "Logistic",
    "Mirror",
    "NaiveBayes",
    "NoisyCopies",
    "Notch",
    "PickChannels",
    "Recentre",
    "RejectAmplitude",
    "RejectMotion",
    "Resample",
    "Ridge",
    "Scaler",
    "SensorimotorChannels",
    "SlowWave",
    "Spencer",
    "Step",
    "Strongest",
    "SubjectSNR",
    "SuppressOutliers",
    "TangentSpace",
    "WaveletICA",
    "Welch",
    "Windows",
    "Xdawn",
    "XdawnCovariance",
    "ZScore",
]

STEPS: Registry[type[Step]] = Registry(
    "step",
    bandpass="bciexp.steps.temporal:BandPass",
    notch="bciexp.steps.temporal:Notch",
    resample="bciexp.steps.temporal:Resample",
    band_stack="bciexp.steps.band_stack:BandStack",
    crop="bciexp.steps.temporal:Crop",
    baseline="bciexp.steps.temporal:Baseline",
    zscore="bciexp.steps.cleaning:ZScore",
    suppress_outliers="bciexp.steps.cleaning:SuppressOutliers",
    spencer="bciexp.steps.cleaning:Spencer",
    reject_amplitude="bciexp.steps.cleaning:RejectAmplitude",
    reject_motion="bciexp.steps.cleaning:RejectMotion",
    ica="bciexp.steps.ica:ICA",
    wavelet_ica="bciexp.steps.ica:WaveletICA",
    windows="bciexp.steps.segments:Windows",
    noisy_copies="bciexp.steps.segments:NoisyCopies",
    channels="bciexp.steps.spatial:PickChannels",
    sensorimotor_channels="bciexp.steps.spatial:SensorimotorChannels",
    car="bciexp.steps.spatial:CommonAverage",
    laplacian="bciexp.steps.spatial:Laplacian",
    align="bciexp.steps.spatial:EuclideanAlignment",
    recentre="bciexp.steps.recentre:Recentre",
    mirror="bciexp.steps.mirror:Mirror",
    anatomical_channels="bciexp.steps.selection:AnatomicalSelection",
    backward_channels="bciexp.steps.selection:BackwardSelection",
    histogram_channels="bciexp.steps.selection:HistogramSelection",
    covariance="bciexp.steps.covariance:Covariance",
    filter_bank="bciexp.steps.filter_bank:FilterBank",
    band_covariance="bciexp.steps.band_covariance:BandCovariance",
    xdawn="bciexp.steps.evoked:Xdawn",
    xdawn_covariance="bciexp.steps.evoked:XdawnCovariance",
    erp_covariance="bciexp.steps.evoked:ERPCovariance",
    csp="bciexp.steps.csp:CSP",
    trcsp="bciexp.steps.csp:TRCSP",
    fbcsp="bciexp.steps.csp:FBCSP",
    tangent_space="bciexp.steps.tangent:TangentSpace",
    log_map="bciexp.steps.tangent:LogMap",
    log_variance="bciexp.steps.features:LogVariance",
    welch="bciexp.steps.features:Welch",
    slow_wave="bciexp.steps.features:SlowWave",
    dct_energy="bciexp.steps.features:DCTEnergy",
    entropy_features="bciexp.steps.features:EntropyFeatures",
    cca="bciexp.steps.ssvep:CCA",
    fbcca="bciexp.steps.ssvep:FBCCA",
    harmonic_snr="bciexp.steps.harmonics:HarmonicSNR",
    subject_snr="bciexp.steps.harmonics:SubjectSNR",
    strongest="bciexp.steps.ssvep:Strongest",
    trca="bciexp.steps.ssvep:TRCA",
    ecca="bciexp.steps.templates:ECCA",
    tdca="bciexp.steps.templates:TDCA",
    scaler="bciexp.steps.scaler:Scaler",
    lda="bciexp.steps.classifiers:LDA",
    mdm="bciexp.steps.nearest_mean:MDM",
    fgmdm="bciexp.steps.nearest_mean:FgMDM",
    ridge="bciexp.steps.ridge:Ridge",
    svm="bciexp.steps.classifiers:SVM",
    knn="bciexp.steps.classifiers:KNN",
    logistic_regression="bciexp.steps.classifiers:Logistic",
    naive_bayes="bciexp.steps.classifiers:NaiveBayes",
    adaboost="bciexp.steps.classifiers:AdaBoost",
    anfc="bciexp.steps.anfc:ANFC",
)
"""`bciexp.neural` adds the steps that need torch."""
