"""The page of `bciexp inspect`: the findings, tables of what was read, and the figures."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

from bciexp.data.conversion import names_by_reason
from bciexp.data.signal_quality import typical_amplitude
from bciexp.datasets.derived import source_of
from bciexp.datasets.subjects import subject_ranges
from bciexp.datasets.user_files import Files
from bciexp.errors import counted, listing
from bciexp.findings import Finding
from bciexp.inspection import class_figures, signal_figures
from bciexp.inspection.overview import Overview
from bciexp.inspection.subject import evoked_limit
from bciexp.paradigms.account import channels_left_out, event_counts
from bciexp.paradigms.run_summary import RunSummary
from bciexp.paradigms.trials import Trials
from bciexp.report.figures.canvas import Drawing, as_svg
from bciexp.report.pages import caveat_suffix, render

_MOST_CLASS_COLUMNS = 12
_MOST_EVENT_CODES = 100


def inspection_html(
    overview: Overview, *, title: str, findings: Sequence[Finding], warnings: Sequence[str]
) -> str:
    """Make a self-contained HTML page.

    ``findings`` are the results of the checks, and ``warnings`` arose while reading the data.
    """
    trials = overview.trials
    title_suffix = caveat_suffix(simulated=trials.dataset.simulated)
    figures = {name: as_svg(drawing, title_suffix) for name, drawing in _figures(overview)}
    return render(
        "inspect",
        figures,
        title=title,
        title_suffix=title_suffix,
        description=_description(overview),
        warnings=warnings,
        findings=findings,
        subjects=_subject_rows(overview),
        channels=overview.channels,
        left_out=_left_out_rows(trials),
        events=_event_rows(trials),
        runs=_run_rows(trials),
        unused=_unused_file_rows(trials),
        suspects=_odd_channel_rows(overview),
        best_channels=_best_channels_text(overview),
        evoked_limit=evoked_limit(trials.layout),
    )


def _figures(overview: Overview) -> list[tuple[str, Drawing]]:
    """Choose the figures that the data allows, each with its name in the template."""
    drawers = {
        "stretch": signal_figures.first_stretch,  # raw traces around the first cues
        "spectra": signal_figures.spectra,
        "timeline": signal_figures.trials_over_time,
        "sizes": signal_figures.channel_grid,  # the channels' amplitudes
        "evoked": class_figures.evoked_waves,
    }
    if overview.rhythms:  # motor imagery
        drawers |= {"erd": class_figures.erd_maps, "power": class_figures.band_power_courses}
    if overview.rhythms and class_figures.can_map_scalp(overview):
        drawers["scalp"] = class_figures.scalp_maps
    if overview.laterality:
        drawers["sides"] = class_figures.laterality_bars
    if overview.flickers:  # SSVEP
        drawers |= {"flicker": class_figures.flicker_responses, "peaks": class_figures.peak_grid}
    return [(name, partial(draw, overview)) for name, draw in drawers.items()]


def _description(overview: Overview) -> str:
    trials = overview.trials
    start, end = overview.shown.window
    return (
        f"{trials.dataset.name}: {counted(len(trials.rows), 'subject')}, "
        f"{counted(len(trials.table), 'trial')} of {listing(trials.classes)}; "
        f"{counted(len(overview.channels), 'channel')} at {trials.layout.sfreq:g} Hz; "
        f"the window is {start:g} to {end:g} s"
    )


def _subject_rows(overview: Overview) -> list[dict[str, Any]]:
    trials = overview.trials
    rows = []
    for summary in overview.subjects:
        table = trials.table.iloc[trials.rows[summary.subject]]
        row = {
            "subject": summary.subject,
            "sessions": table["session"].nunique(),
            "runs": len(table.groupby(["session", "run"], sort=False)),
            "trials": len(table),
        }
        if len(trials.classes) <= _MOST_CLASS_COLUMNS:
            counts = Counter(table["label"])
            # The trailing space keeps a class named `runs`, say, from overwriting that column.
            row |= {f"{name} ": counts[name] for name in trials.classes}
        rows.append(row | {"typical µV": f"{typical_amplitude(summary.sizes):.3g}"})
    return rows


def _left_out_rows(trials: Trials) -> list[dict[str, Any]]:
    by_reason = names_by_reason(channels_left_out(trials.read_runs, trials.layout.channels))
    return [{"signals left out": ", ".join(names), "why": why} for why, names in by_reason.items()]


def _event_rows(trials: Trials) -> list[dict[str, Any]]:
    # An event's `fate` is its class if it is used, and otherwise the reason why it is not.
    return [
        {
            "code": event.code,
            "is": f"the class {event.fate}" if event.is_used else f"left out: {event.fate}",
            "count": event.count,
        }
        for event in event_counts(trials.read_runs, trials.classes)[:_MOST_EVENT_CODES]
    ]


def _run_rows(trials: Trials) -> list[dict[str, Any]]:
    """Make a row for each run that was read, also for one that gave no trial."""
    n_trials: dict[object, int] = {}
    for subject in trials.rows:
        runs = [summary.run for summary in trials.summaries(subject)]
        n_trials |= dict(zip(runs, trials.run_sizes(subject), strict=True))
    return [
        {
            "file": trials.dataset.briefly(str(summary.run.path or "")),  # without the root
            "read as": summary.reading.format or trials.dataset.name,
            "subject": summary.run.subject,
            "session": summary.run.session,
            "run": summary.run.run,
            "Hz": f"{summary.sfreq:g}",
            "channels": len(summary.channels),
            "seconds": _seconds_cell(summary),
            "trials": n_trials.get(summary.run, 0),
            "gaps": len(summary.reading.breaks),
        }
        for summary in trials.read_runs
    ]


def _seconds_cell(summary: RunSummary) -> str:
    seconds = f"{summary.n_samples / summary.sfreq:.4g}"
    # `is_cut` means that the file holds separate epochs, each of this length.
    return f"{len(summary.cues)} × {seconds}" if summary.is_cut else seconds


def _unused_file_rows(trials: Trials) -> list[dict[str, Any]]:
    """List the skipped files, if the dataset is a folder of the user's own recordings."""
    source = source_of(trials.dataset)
    if not isinstance(source, Files):
        return []
    return [{"file": name, "left out": why} for name, why in source.guess.unused_files().items()]


def _odd_channel_rows(overview: Overview) -> list[dict[str, Any]]:
    return [
        {"channel": channel, "what is odd": oddity, "in subject": subject_ranges(subjects)}
        for (channel, oddity), subjects in overview.odd_channels().items()
    ]


def _best_channels_text(overview: Overview) -> str:
    """List the channels with the strongest SSVEP, each with how many subjects it is best in."""
    counts = Counter(response.channel for response in overview.flickers.values()).most_common()
    if len(overview.subjects) == 1:
        return listing(channel for channel, _ in counts)
    return listing(f"{channel} ({count})" for channel, count in counts)
