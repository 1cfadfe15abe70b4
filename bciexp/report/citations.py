"""The sources of the methods that an experiment's pipelines used. Each step names its own."""

from typing import Any

from bciexp.results.described_steps import describe
from bciexp.spec.record import Record

_OPTUNA = "Optuna: Akiba, Sano, Yanase, Ohta and Koyama, KDD, 2019"
_SCIKIT_LEARN = "scikit-learn: Pedregosa and others, JMLR 12, 2011"


def step_citations(record: Record) -> list[str]:
    """List each source once, in the order of the steps, and then the libraries that ran them."""
    pipelines = record.experiment.pipelines.values()
    sources: list[str] = []
    for pipeline in pipelines:
        for step in pipeline.all_steps():
            sources += describe(step, record.descriptions).citations
    if any(pipeline.is_searched for pipeline in pipelines):
        sources.append(_OPTUNA)
    return list(dict.fromkeys([*sources, _SCIKIT_LEARN]))


def citations(results: Any) -> list[str]:  # SHIM
    from bciexp.report.replay import SOURCES

    about, n_pairs = results.about, len(results.comparisons)
    found = [f"Data: {about['citation']}"] if about["citation"] else []
    found += step_citations(Record.from_json(about))
    found += SOURCES if len(results.replay) else ()
    if about["n_subjects"] == 1 and about["n_folds"] > 1:
        found.append("Corrected t-test: Nadeau and Bengio, Machine Learning 52, 2003")
    if n_pairs > 1 or results.controls["score"].count() > 1:
        found.append("Holm's correction: Holm, Scandinavian Journal of Statistics 6(2), 1979")
    return found
