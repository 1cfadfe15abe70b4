"""The sources of the methods that an experiment's pipelines used. Each step names its own."""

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
