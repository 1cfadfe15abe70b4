"""The page of `bciexp inspect`, as one self-contained file."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.figure import Figure

from bciexp.data.amplitudes import typical_size
from bciexp.data.channel_choice import names_by_reason
from bciexp.data.recording import ADDRESS
from bciexp.datasets.dataset import subject_ranges
from bciexp.datasets.derived import source_of
from bciexp.datasets.user_files import Files
from bciexp.errors import counted, listing
from bciexp.inspection import class_figures, signal_figures
from bciexp.inspection.findings import Finding
from bciexp.inspection.overview import Overview
from bciexp.inspection.subject import evoked_limit
from bciexp.paradigms.account import channels_left_out, event_counts
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.trials import Trials
from bciexp.report.console import marks
from bciexp.report.figures.canvas import rendered, styled
from bciexp.report.page import page

Rows = list[dict[str, Any]]
_MOST_CLASS_COLUMNS, _MOST_CODES = 12, 100


def inspection_page(
    overview: Overview, about: dict[str, Any], found: Sequence[Finding], notes: Sequence[str]
) -> str:
    trials, (start, end) = overview.trials, overview.shown.window
    with styled():
        drawn = _figures(overview, marks(about).lower())
        figures = {f"{name}.svg": rendered(figure) for name, figure in drawn}
    dataset, source = trials.dataset, source_of(trials.dataset)
    return page(
        "inspect",
        about,
        figures,
        description=f"{dataset.name}: {counted(len(trials.rows), 'subject')}, "
        f"{counted(len(trials.table), 'trial')} of {listing(trials.classes)}; "
        f"{counted(len(overview.channels), 'channel')} at {trials.layout.sfreq:g} Hz; "
        f"the window is {start:g} to {end:g} s",
        warnings=notes,
        findings=found,
        evoked_limit=evoked_limit(trials.layout),
        subjects=_subject_rows(overview),
        channels=overview.channels,
        left_out=_left_out_rows(trials),
        events=[
            {
                "code": own.code,
                "is": f"the class {own.fate}" if own.is_used else f"left out: {own.fate}",
                "count": own.count,
            }
            for own in event_counts(trials.read_runs, trials.classes)[:_MOST_CODES]
        ],
        runs=_run_rows(trials),
        unused=[{"file": name, "left out": why} for name, why in source.unused_files().items()]
        if isinstance(source, Files)
        else [],
        suspects=[
            {"channel": name, "what is odd": what, "in subject": subject_ranges(subjects)}
            for (name, what), subjects in overview.odd_channels().items()
        ],
        best=listing(
            f"{n} ({c})" if len(overview.subjects) > 1 else n
            for n, c in Counter(own.channel for own in overview.flickers.values()).most_common()
        ),
    )


def _figures(overview: Overview, mark: str) -> Iterator[tuple[str, Figure]]:
    yield "stretch", signal_figures.stretch(overview, mark)
    yield "spectra", signal_figures.spectra(overview, mark)
    yield "timeline", signal_figures.timeline(overview, mark)
    yield "sizes", signal_figures.channel_grid(overview, mark)
    if overview.rhythms:
        yield from class_figures.rhythm_figures(overview, mark)
    if overview.flickers:
        yield from class_figures.flicker_figures(overview, mark)
    yield "evoked", class_figures.evoked(overview, mark)


def _subject_rows(overview: Overview) -> Rows:
    trials, rows = overview.trials, []
    for view in overview.subjects:
        own = trials.table.iloc[trials.rows[view.subject]]
        counts = Counter(own["label"])
        by_class = {f"{name} ": counts[name] for name in trials.classes}
        rows.append(
            {
                "subject": view.subject,
                "sessions": own["session"].nunique(),
                "runs": len(own.groupby(["session", "run"], sort=False)),
                "trials": len(own),
                **(by_class if len(by_class) <= _MOST_CLASS_COLUMNS else {}),
                "typical µV": f"{typical_size(view.sizes):.3g}",
            }
        )
    return rows


def _left_out_rows(trials: Trials) -> Rows:
    names = names_by_reason(channels_left_out(trials.read_runs, trials.layout.channels))
    return [{"signals left out": ", ".join(own), "why": why} for why, own in names.items()]


def _run_rows(trials: Trials) -> Rows:
    counts = {
        summary.run: count
        for subject in trials.rows
        for summary, count in zip(trials.summaries(subject), trials.run_sizes(subject), strict=True)
    }
    return [
        {
            "file": trials.dataset.briefly(str(own.run.path or "")),
            "read as": own.reading.format or trials.dataset.name,
            **dict(zip(ADDRESS, own.run, strict=False)),
            "Hz": f"{own.sfreq:g}",
            "channels": len(own.channels),
            "seconds": _duration(own),
            "trials": counts.get(own.run, 0),
            "gaps": len(own.reading.breaks),
        }
        for own in trials.read_runs
    ]


def _duration(summary: RunSummary) -> str:
    seconds = f"{summary.n_samples / summary.sfreq:.4g}"
    return f"{len(summary.cues)} × {seconds}" if summary.is_cut else seconds
