"""The commands ``bciexp fit`` and ``bciexp predict``: their flags, and what they print.

Slow imports are inside the commands, so that ``--help`` stays quick.
"""

import shlex
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import bciexp.cli.options as options
from bciexp.cli.launching import launching
from bciexp.cli.printing import say
from bciexp.code_files import pointing_at_code
from bciexp.errors import BciexpError, without_secrets
from bciexp.outputs import LABELS

if TYPE_CHECKING:
    from bciexp.models.model import Model


def fit(
    file: options.File,
    model: Annotated[Path, Option(metavar="PATH", help="Where to save it.", show_default=False)],
    pipeline: Annotated[
        str | None, Option(metavar="NAME", help="One of the file's pipelines, or a preset.")
    ] = None,
    data: options.Folders = None,
    tracking: options.Tracking = None,
    jobs: options.Jobs = None,
    device: options.Device = "auto",
    overrides: options.Overrides = None,
    code: options.Code = None,
    minutes: options.Minutes = None,
    no_cache: options.NoCache = False,
    offline: options.Offline = False,
) -> None:
    """Train a pipeline on all labelled trials, and save the model."""
    started = time.time()
    with launching(tracking, resumes=not no_cache):
        from bciexp.experiment.fit import fit_launch
        from bciexp.experiment.launch import LaunchOptions
        from bciexp.tracking.store import Store
        from bciexp.tracking.tracker import open_store

        launch_options = LaunchOptions(
            overrides=overrides or (),
            data=options.folders(data),
            own=code or (),
            offline=offline,
            jobs=jobs,
            device=device,
            cache=not no_cache,
            out=model,
            pipeline=pipeline,
            store=open_store(tracking),
            minutes=minutes,
            started=started,
        )
        fitted = fit_launch(file, launch_options)
    _describe(fitted)
    print(f"Model:  {model}")
    if code and any(step.has_own_code for step in fitted.fitted.pipeline.all_steps):
        print("        It holds no code, so give `bciexp predict` the same --code.")
    if run_id := fitted.record.run_id:
        store = without_secrets(Store.at(tracking).url)
        say(f"MLflow: runs:/{run_id}/model\n        with MLFLOW_TRACKING_URI={shlex.quote(store)}")


def _describe(model: "Model") -> None:
    """Print a new model's training size, latency and, if it has one, its rule for online use."""
    from bciexp.models.model import has_chosen_threshold
    from bciexp.report.replay_report import rule_text, threshold_meaning
    from bciexp.results.number_text import duration_text

    measurements = model.record.measured
    say(f"{model}\nTrained on {measurements['n_train']} trials. None is left to score it on.")
    if "corrected_score" in measurements:
        corrected = measurements["corrected_score"]
        say(f"Its search's inner folds give {corrected:.3f}, corrected for selection.")
    if "latency_s" in measurements:
        p99 = duration_text(measurements["latency_p99_s"])
        say(f"One trial takes {duration_text(measurements['latency_s'])} (99th percentile: {p99}).")
    if rule := model.record.replay:  # how online decisions become BCI commands
        say(f"As a stream: {rule_text(rule)}.\n{threshold_meaning(rule)}")
        if has_chosen_threshold(model.record):
            say(
                "The threshold was chosen on the training runs, for the most hits with false "
                f"commands at up to {rule['false_per_minute']:g} a minute."
            )


@pointing_at_code()
def predict(
    model: Annotated[Path, Argument(help="A file from `bciexp fit`.", metavar="MODEL")],
    source: Annotated[Path, Argument(help="A recording, or a dataset's folder.", metavar="INPUT")],
    out: Annotated[Path, Option(metavar="CSV", help="Where to write.", show_default=False)],
    calibration: Annotated[
        Path | None, Option(metavar="INPUT", help="Trials by which to adapt to each subject.")
    ] = None,
    with_labels: Annotated[
        bool, Option("--with-labels", help="Learn from the classes of the calibration trials too.")
    ] = False,
    adapt: Annotated[
        bool | None,
        Option(
            help="Adapt to the input's trials, which must hold every class in turn. By default "
            "only if its events show that, or with --every.",
            show_default=False,
        ),
    ] = None,
    events: Annotated[
        str | None, Option(metavar="CODES", help="The events that are cues, such as T1,T2.")
    ] = None,
    every: Annotated[
        float | None, Option(metavar="SECONDS", help="Label a window at each such step instead.")
    ] = None,
    submission: Annotated[
        Path | None,
        Option(metavar="MODEL", help="The other task's model: write an MTC-AIC3 submission."),
    ] = None,
    device: options.Device = "cpu",
    settings: options.ReaderSettings = None,
    code: options.Code = None,
) -> None:
    """Label the trials of new recordings."""
    LABELS.check(out, [model, source, calibration, submission])
    from bciexp.config.experiment_file import dataset_settings
    from bciexp.models.inputs import open_input
    from bciexp.models.labelling import accuracy_line, label_trials, submission_table
    from bciexp.models.model import load_model
    from bciexp.report.table_files import csv_text

    if submission and (calibration or events or every):
        raise BciexpError(
            "--submission takes the competition's own cues. Leave out the other flags"
        )
    if with_labels and (every or not calibration):
        raise BciexpError("--with-labels needs --calibration with cued trials, and no --every")
    if every is not None and adapt is None:  # with --every, adapt by default, as in live use
        adapt = True
    # An MTC-AIC3 entry covers motor imagery and SSVEP. --submission is the second model.
    models = [
        load_model(path, own=code or (), device=device) for path in (model, submission) if path
    ]
    reader_settings = dataset_settings(settings or [])
    open_for_model = partial(
        open_input, settings=reader_settings.values, events=options.listed(events), every=every
    )
    with reader_settings.locating():  # attributes a setting's error to its --set flag
        inputs = [open_for_model(loaded, source) for loaded in models]
        if submission:
            table = submission_table(models, inputs)
        else:
            calibration_input = open_for_model(models[0], calibration) if calibration else None
            table = label_trials(
                models[0], inputs[0], calibration_input, with_labels=with_labels, adapt=adapt
            )
    LABELS.write(out, csv_text(table))
    simulated = inputs[0].dataset.simulated or any(loaded.record.simulated for loaded in models)
    say(f"Wrote {len(table)} predictions to {out}{' (SIMULATED DATA)' if simulated else ''}.")
    if not submission and (line := accuracy_line(table)):
        say(line)
