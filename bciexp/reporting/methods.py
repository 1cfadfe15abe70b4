"""A methods paragraph from what really ran, with its citations."""

from collections.abc import Mapping
from typing import Any

from bciexp.errors import counted, listing
from bciexp.results.entries import union_of

_EVALUATIONS = {
    "within_subject": "cross-validation within each subject",
    "within_session": "cross-validation within each session",
    "subsampling": "repeated stratified random splits within each subject",
    "cross_session": "leaving out one session of a subject at a time",
    "loso": "leaving out one subject at a time",
    "cross_subject": "cross-validation over folds of whole subjects",
    "holdout": "the dataset's official split",
    "learning_curve": "a learning curve over nested training sets",
}
# By a word in the resolved pipelines.
_SOURCES = {
    "'csp'": "CSP: Ramoser, Müller-Gerking and Pfurtscheller, IEEE Trans. Rehabil. Eng. 8(4), 2000",
    "'trcsp'": "Regularised CSP: Lotte and Guan, IEEE TBME 58(2), 2011",
    "'fbcsp'": "FBCSP: Ang, Chin, Wang, Guan and Zhang, Frontiers in Neuroscience 6, 2012",
    "'oas'": "OAS: Chen, Wiesel, Eldar and Hero, IEEE Trans. Signal Process. 58(10), 2010",
    "'tangent_space'": "Tangent space: Barachant, Bonnet, Congedo, Jutten, IEEE TBME 59(4), 2012",
    "'align'": "Euclidean alignment: He and Wu, IEEE TBME 67(2), 2020",
    "'cca'": "CCA: Lin, Zhang, Wu and Gao, IEEE TBME 53(12), 2006",
    "'fbcca'": "FBCCA: Chen, Wang, Gao, Jung and Gao, J. Neural Eng. 12(4), 2015",
    "'trca'": "TRCA: Nakanishi and others, IEEE TBME 65(1), 2018",
    "eegnet'": "EEGNet: Lawhern and others, J. Neural Eng. 15(5), 2018",
    "'network'": "braindecode: Schirrmeister and others, Human Brain Mapping 38(11), 2017",
    "ica'": "MNE-Python: Gramfort and others, Frontiers in Neuroscience 7, 2013",
    "'pyriemann.": "pyRiemann: Barachant and others, Zenodo, doi:10.5281/zenodo.593816",
    "'mne.decoding.": "MNE-Python: Gramfort and others, Frontiers in Neuroscience 7, 2013",
    "'search'": "Optuna: Akiba, Sano, Yanase, Ohta and Koyama, KDD, 2019",
    "'steps'": "scikit-learn: Pedregosa and others, JMLR 12, 2011",
}


def methods(about: Mapping[str, Any], one_subject: bool) -> str:
    experiment = about["experiment"]
    paradigm, evaluation = experiment["paradigm"], dict(experiment["evaluation"])
    name = evaluation.pop("name")
    simulated = "simulated " if about["simulated"] else ""
    sentences = [
        f"We used {about['n_trials']} {simulated}trials of "
        f"{listing(about['classes'])} from {counted(about['n_subjects'], 'subject')} of "
        f"the dataset {experiment['dataset']['name']} "
        f"({len(about['channels'])} channels, {about['sfreq']:g} Hz).",
        "Labels were shuffled within each session, as a control."
        if experiment["shuffle_labels"]
        else "",
        "Each pair of classes was scored on its own." if paradigm.get("pairs") else "",
        f"All pipelines were scored on the same {counted(about['n_folds'], 'fold')}, made by "
        f"{_EVALUATIONS.get(name, name)} ({_settings(evaluation | {'seed': experiment['seed']})}).",
        "Bands are zero-phase Butterworth filters of order 4 on "
        f"{'each stored trial' if about.get('stored_cut') else 'the continuous recording'}, and "
        "windows count from the cue.",
        *(_pipeline(name, entry) for name, entry in experiment["pipelines"].items()),
    ]
    if tuning := experiment.get("tuning"):
        sentences.append(f"Searches ran {_search(tuning)}.")
    for name, own in about.get("differences", {}).items():
        if "seed" in own:
            sentences.append(f"{name} had the seed {own['seed']}.")
        if "tuning" in own:
            sentences.append(f"The search of {name} ran {_search(own['tuning'])}.")
    test = (
        "the corrected resampled t-test over folds"
        if one_subject
        else "paired t-tests over subjects"
    )
    versions = ", ".join(f"{package} {version}" for package, version in about["versions"].items())
    sentences.append(f"Accuracies were compared by {test}, with Holm's correction over all pairs.")
    return " ".join(filter(None, [*sentences, f"Software: {versions}."]))


def citations(about: Mapping[str, Any], one_subject: bool) -> list[str]:
    text = str(about["experiment"]["pipelines"]).lower().replace("torch_", "")
    found = [f"Data: {about['citation']}"] if about["citation"] else []
    found += dict.fromkeys(source for word, source in _SOURCES.items() if word in text)
    if one_subject:
        found.append("Corrected t-test: Nadeau and Bengio, Machine Learning 52, 2003")
    return [*found, "Holm's correction: Holm, Scandinavian Journal of Statistics 6(2), 1979"]


def _search(tuning: Mapping[str, Any]) -> str:
    budget = {key: tuning[key] for key in ("trials", "seconds", "sampler", "pruner")}
    return (
        f"inside each training fold ({_settings(budget)}), maximising {tuning['objectives'][0]} "
        f"over at most {tuning['inner_folds']} inner folds"
    )


def _pipeline(name: str, entry: Mapping[str, Any]) -> str:
    seeds = [f"with {entry['seeds']} seeds"] if "seeds" in entry else []
    facts = ", ".join([*_spans(entry), *seeds])
    return f"{name}{f' ({facts})' if facts else ''} was {_body(entry)}."


def _spans(entry: Mapping[str, Any]) -> list[str]:
    """Its band and its window, unless its members or all its branches have their own."""
    first = union_of(entry["steps"][0]) if "steps" in entry else []
    own = [] if "ensemble" in entry else [k for k in ("band", "window") if k in entry]
    texts = []
    for key in (key for key in own if not first or any(key not in branch for branch in first)):
        unit = "Hz" if key == "band" else "s"
        texts.append("unfiltered" if entry[key] is None else f"{_value(entry[key])} {unit}")
    return texts


def _body(entry: Mapping[str, Any]) -> str:
    if "steps" in entry:
        return ", then ".join(map(_step, entry["steps"]))
    members = " and ".join(f"{name} {_part(own)}" for name, own in entry["ensemble"].items())
    if entry["by"] == "vote":
        return f"the mean of the class probabilities of {members}"
    return (
        f"a logistic regression, fitted on held-out scores from at most {entry['folds']} inner "
        f"folds, over the class scores of {members}"
    )


def _part(entry: Mapping[str, Any]) -> str:
    """A member or a branch."""
    return (
        f"[{', '.join(spans)}: {_body(entry)}]" if (spans := _spans(entry)) else f"[{_body(entry)}]"
    )


def _step(step: Any) -> str:
    if not isinstance(step, Mapping):
        return str(step or "nothing")
    if branches := union_of(step):
        return "the joined features of " + " and ".join(map(_part, branches))
    if len(step) > 1:
        return "a searched choice of " + " or ".join(map(_step, step.get("of", [])))
    [(name, settings)] = step.items()
    return f"{name} ({text})" if (text := _settings(settings or {})) else str(name)


def _settings(settings: Mapping[str, Any]) -> str:
    given = {
        key: value for key, value in settings.items() if value is not None and value is not False
    }
    return ", ".join(f"{key} {_value(value)}" for key, value in given.items())


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"[{_settings(value)}]"
    if isinstance(value, list):
        is_span = len(value) == 2 and not any(isinstance(item, str | list) for item in value)
        return (" to " if is_span else ", ").join(map(_value, value))
    return f"{value:g}" if isinstance(value, float) else str(value)
