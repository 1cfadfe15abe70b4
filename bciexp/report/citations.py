"""The sources of the data and of the methods that an experiment used."""

from bciexp.report.replay import SOURCES
from bciexp.results.data import ResultTables

_TANGENT_SPACE = "Tangent space: Barachant, Bonnet, Congedo, Jutten, IEEE TBME 59(4), 2012"
_ERP_COVARIANCE = "ERP covariances: Barachant and Congedo, arXiv:1409.0107, 2014"
# By a word in the resolved pipelines.
_SOURCES = {
    "'csp'": "CSP: Ramoser, Müller-Gerking and Pfurtscheller, IEEE Trans. Rehabil. Eng. 8(4), 2000",
    "'trcsp'": "Regularised CSP: Lotte and Guan, IEEE TBME 58(2), 2011",
    "'fbcsp'": "FBCSP: Ang, Chin, Wang, Guan and Zhang, Frontiers in Neuroscience 6, 2012",
    "'oas'": "OAS: Chen, Wiesel, Eldar and Hero, IEEE Trans. Signal Process. 58(10), 2010",
    "'tangent_space'": _TANGENT_SPACE,
    "mdm'": "MDM: Barachant, Bonnet, Congedo, Jutten, IEEE TBME 59(4), 2012",
    "'joint'": "Multi-class CSP: Grosse-Wentrup and Buss, IEEE TBME 55(8), 2008",
    "'xdawn": "xDAWN: Rivet, Souloumiac, Attina and Gibert, IEEE TBME 56(8), 2009",
    "'erp_covariance'": _ERP_COVARIANCE,
    "'xdawn_covariance'": _ERP_COVARIANCE,
    "'band_stack'": "Covariances of stacked bands: Kalunga and others, Neurocomputing, 2016",
    "'align'": "Euclidean alignment: He and Wu, IEEE TBME 67(2), 2020",
    "'recentre'": "Re-centring: Zanini, Congedo, Jutten, Said, Berthoumieu, IEEE TBME 65(5), 2018",
    "'log_map'": _TANGENT_SPACE,
    "'slow_wave'": "Shrinkage: Ledoit and Wolf, Journal of Multivariate Analysis 88(2), 2004",
    "'cca'": "CCA: Lin, Zhang, Wu and Gao, IEEE TBME 53(12), 2006",
    "'fbcca'": "FBCCA: Chen, Wang, Gao, Jung and Gao, J. Neural Eng. 12(4), 2015",
    "'trca'": "TRCA: Nakanishi and others, IEEE TBME 65(1), 2018",
    "'ecca'": "Extended CCA: Chen and others, PNAS 112(44), 2015",
    "'tdca'": "TDCA: Liu and others, IEEE Trans. Neural Syst. Rehabil. Eng. 29, 2021",
    "'adapt': 'entropy'": "T-TIME: Li, Wang, Luo, Ding and Wu, IEEE TBME 71(2), 2024",
    "eegnet'": "EEGNet: Lawhern and others, J. Neural Eng. 15(5), 2018",
    "'network'": "braindecode: Schirrmeister and others, Human Brain Mapping 38(11), 2017",
    "ica'": "MNE-Python: Gramfort and others, Frontiers in Neuroscience 7, 2013",
    "'pyriemann.": "pyRiemann: Barachant and others, Zenodo, doi:10.5281/zenodo.593816",
    "'mne.decoding.": "MNE-Python: Gramfort and others, Frontiers in Neuroscience 7, 2013",
    "'search'": "Optuna: Akiba, Sano, Yanase, Ohta and Koyama, KDD, 2019",
    "'steps'": "scikit-learn: Pedregosa and others, JMLR 12, 2011",
}


def citations(results: ResultTables) -> list[str]:
    about, n_pairs = results.about, len(results.comparisons)
    text = str(about["experiment"]["pipelines"]).lower().replace("torch_", "")
    found = [f"Data: {about['citation']}"] if about["citation"] else []
    found += dict.fromkeys(source for word, source in _SOURCES.items() if word in text)
    found += SOURCES if len(results.replay) else ()
    if about["n_subjects"] == 1 and about["n_folds"] > 1:
        found.append("Corrected t-test: Nadeau and Bengio, Machine Learning 52, 2003")
    if n_pairs > 1 or results.controls["score"].count() > 1:
        found.append("Holm's correction: Holm, Scandinavian Journal of Statistics 6(2), 1979")
    return found
