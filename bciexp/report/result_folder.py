"""The ``--out`` folder of `bciexp run`, `bciexp tune` and `bciexp report`.

New results replace only the same experiment's earlier ones, and only files that nobody has edited.
``about.json`` makes that possible: it names the experiment and lists a checksum for each file.
Files are swapped in atomically, so the folder never mixes old and new results.
"""

import json
import logging
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Self

from bciexp.atomic import FileContents, checksum, stays_inside, swapping
from bciexp.errors import BciexpError, joined
from bciexp.hashing import digest
from bciexp.migrations.result_tables import lists_its_tables, unlisted_table_checksums
from bciexp.outputs import PathLike, checking_folder, require_apart, require_ours, writing_to
from bciexp.report.table_files import read_table
from bciexp.results.tables import CHECK_TABLES, FORMAT, REPLAY_TABLES, SEARCH_TABLES, TABLES
from bciexp.results.two_launches import ScoredLaunch
from bciexp.spec.experiment import DatasetSpec, read_datasets

_log = logging.getLogger("bciexp")
_ABOUT = "about.json"
_FLAG = "--out"

# The files that each command writes, besides the report and the figures.
_ALWAYS_WRITTEN = {
    "run": [
        *(f"{name}.csv" for name in (*TABLES, *CHECK_TABLES)),
        *("predictions.csv", "predictions.parquet"),
    ],
    "tune": [*(f"{name}.csv" for name in SEARCH_TABLES), "best.yaml"],
}
_SOMETIMES_WRITTEN = {
    "run": [
        *(f"{name}.csv" for name in (*REPLAY_TABLES, "comparisons", "ranking")),
        *(f"{name}.tex" for name in ("summary", "subjects", "comparisons", "ranking", "methods")),
        "methods.txt",
    ],
    "tune": [],
}
_FIGURE_NAME = re.compile(
    r"(accuracy|subjects|differences|time|confusion|learning|calibration|lengths|electrodes|replay|ranks|forest"
    r"|.+\.(history|won|importance|pareto|channels|loss|occlusion|timeline|patterns))\.(svg|pdf)"
)


@dataclass(frozen=True, kw_only=True)
class ExperimentIdentity:
    """The settings that tell one experiment's results from another's.

    Attributes
    ----------
    tunes_per_subject : whether `bciexp tune` writes a ``best-<subject>.yaml`` for each subject
    """

    name: str
    datasets: Sequence[DatasetSpec]
    shuffle_labels: bool
    tunes_per_subject: bool = False

    @classmethod
    def from_json(cls, experiment: Mapping[str, Any]) -> Self:
        """Read the ``experiment`` of an ``about.json``, which may be of several datasets."""
        return cls(
            name=experiment["name"],
            datasets=read_datasets(experiment["dataset"]),
            shuffle_labels=experiment["shuffle_labels"],
            tunes_per_subject="tuning" in experiment and experiment["tuning"]["per_subject"],
        )

    @property
    def dataset_roots(self) -> dict[str, Path]:
        """The folder of each dataset, by its name in the tables."""
        return {
            dataset.table_name: Path(dataset.root or Path("datasets", dataset.name)).expanduser()
            for dataset in self.datasets
        }


class _Replaced(NamedTuple):
    """The files that new results take the place of.

    Attributes
    ----------
    checksums : by file name
    keep_in : a subfolder to move them to, if they cannot be verified as unedited; None deletes them
    """

    checksums: dict[str, str]
    keep_in: str | None = None


def check_results_folder(
    path: PathLike,
    command: str,
    experiment: ExperimentIdentity | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Raise, before any work is done, if the results would overwrite inputs or unrelated files.

    Parameters
    ----------
    command : ``run`` or ``tune``
    experiment : None if it is not known yet. Any experiment's results may then be replaced.
    inputs : the files and folders that the command reads
    """
    folder, inputs = Path(path).expanduser(), list(inputs)
    require_apart(folder, inputs, _FLAG)
    with checking_folder(folder, _FLAG):
        new_files = _main_file_names(folder, command, experiment)
        new_files += [*_SOMETIMES_WRITTEN[command], "report.html"]
        for figure in folder.glob("figures/**/*.*"):
            if _FIGURE_NAME.fullmatch(figure.name):
                new_files.append(figure.relative_to(folder).as_posix())
        for name in new_files:
            require_apart(folder / name, inputs, _FLAG)
        _replaced_files(folder, command, experiment, new_files)  # raises if a file is in the way


def write_results(
    path: PathLike,
    command: str,
    about: Mapping[str, Any],
    tables: FileContents,
    make_views: Callable[[], FileContents],
) -> None:
    """Write results, replacing the same experiment's earlier ones.

    Parameters
    ----------
    about : the JSON for ``about.json``, to which the files' checksums are added
    make_views : draws the figures and the report. If it raises, the tables are still written.
    """
    folder = Path(path).expanduser()
    try:
        files = {**tables, **make_views()}
    except Exception:
        _swap_in(folder, command, about, tables)
        raise
    _swap_in(folder, command, about, files)


def read_scores(folder: Path) -> ScoredLaunch:
    """Read the scores in a folder that `bciexp run` or `bciexp report` wrote."""
    about = _read_about(folder / _ABOUT)
    if about is None:
        raise BciexpError(f"{folder} has no unedited {_ABOUT}. Give the --out of a `bciexp run`")
    if "errors" in about:
        raise BciexpError(f"{folder} is from `bciexp tune`, and has no held-out scores. Use `run`")
    tables = []
    for file in (folder / "scores.csv", folder / "summary.csv"):
        if not file.is_file() or about["files"].get(file.name) not in (None, checksum(file)):
            raise BciexpError(
                f"{file} is missing, or was saved by another program. Write it again with "
                "`bciexp report` or `bciexp run`, to a new --out"
            )
        tables.append(read_table(file.read_bytes()))
    return ScoredLaunch(str(folder), about, *tables)


def has_fuller_results(path: PathLike, about: Mapping[str, Any]) -> bool:
    """Say whether a folder has results that those of a stopped launch would not improve on."""
    stored = _read_about(Path(path).expanduser() / _ABOUT)
    if stored is None:
        return False
    adds_pipelines = (
        stored["experiment"]["pipelines"].keys() < about["experiment"]["pipelines"].keys()
    )
    # With several datasets, a pipeline may have finished on only some of them.
    return not adds_pipelines or "datasets" in stored or stored["n_trials"] > about["n_trials"]


def _swap_in(folder: Path, command: str, about: Mapping[str, Any], files: FileContents) -> None:
    experiment = ExperimentIdentity.from_json(about["experiment"])
    # The first two contexts turn OS errors into messages. `swap` stages files until `commit`.
    with checking_folder(folder, _FLAG), writing_to(folder, _FLAG), swapping(folder) as swap:
        swap.add(files)
        swap.add({_ABOUT: _with_own_checksum({"format": FORMAT, **about, "files": swap.checksums})})
        replaced = _replaced_files(folder, command, experiment, files)
        swap.commit(replaced.checksums, replaced.keep_in)
    if replaced.keep_in:
        _log.info(
            f"An earlier release wrote {folder}, with no checksums to show that its tables are "
            f"unedited. Its files are kept in {folder / replaced.keep_in}"
        )


def _replaced_files(
    folder: Path, command: str, experiment: ExperimentIdentity | None, new_files: Iterable[str]
) -> _Replaced:
    """Find the earlier results. Raise if any other file is in the way of the ``new_files``."""
    replaced = _Replaced({})
    if stored := _read_about(folder / _ABOUT):
        _require_same_origin(folder, command, experiment, stored)
        replaced = _unedited_files(folder, command, stored)
    paths = {folder / name for name in replaced.checksums}
    require_ours(folder, [_ABOUT, *new_files], is_ours=lambda path: path in paths, option=_FLAG)
    return replaced


def _require_same_origin(
    folder: Path, command: str, experiment: ExperimentIdentity | None, stored: Mapping[str, Any]
) -> None:
    """Raise if ``stored``, the folder's ``about.json``, is of another experiment or command."""
    stored_command = "tune" if "errors" in stored else "run"  # only `tune` writes this key
    stored_experiment = ExperimentIdentity.from_json(stored["experiment"])
    if stored_command != command:
        other_origin = f"`bciexp {stored_command}`"
    else:
        other_origin = _difference(stored_experiment, experiment) if experiment else ""
    if other_origin:
        raise BciexpError(
            f"{folder} holds the results of {other_origin}. Choose another --out, or remove them"
        )


def _unedited_files(folder: Path, command: str, stored: Mapping[str, Any]) -> _Replaced:
    """Find the unedited files that ``stored``, the folder's ``about.json``, lists."""
    # Names that lead out of the folder, as with "..", are ignored.
    listed = {name: value for name, value in stored["files"].items() if stays_inside(name)}
    keep_in = None
    if not lists_its_tables(stored):  # an older release, which stored no checksums of tables
        stored_experiment = ExperimentIdentity.from_json(stored["experiment"])
        file_names = _main_file_names(folder, command, stored_experiment)
        listed |= unlisted_table_checksums(folder / _ABOUT, file_names)
        subfolders = ("earlier" if number == 1 else f"earlier-{number}" for number in count(1))
        keep_in = next(name for name in subfolders if not (folder / name).exists())
    unedited = {name: value for name, value in listed.items() if checksum(folder / name) == value}
    return _Replaced(unedited | {_ABOUT: checksum(folder / _ABOUT)}, keep_in)


def _difference(old: ExperimentIdentity, new: ExperimentIdentity) -> str:
    """Describe the old experiment by what sets it apart from the new, or else return ''."""
    old_roots, new_roots = old.dataset_roots, new.dataset_roots
    if old.name != new.name:
        return f"the experiment {old.name}"
    if not old_roots.keys() <= new_roots.keys():  # adding datasets is fine, but dropping is not
        return f"{old.name} on {joined(old_roots)}"
    for dataset, root in old_roots.items():
        # If the old data folder no longer exists, assume that it was moved to the new root.
        if root.exists() and root.resolve() != new_roots[dataset].resolve():
            return f"{old.name} on the recordings in {root}"
    if old.shuffle_labels != new.shuffle_labels:
        return f"{old.name} with {'shuffled' if old.shuffle_labels else 'the real'} labels"
    return ""


def _main_file_names(
    folder: Path, command: str, experiment: ExperimentIdentity | None
) -> list[str]:
    """List the files that a command always writes, and any existing ``best-*.yaml`` of `tune`."""
    names = list(_ALWAYS_WRITTEN[command])
    if command == "tune" and experiment and experiment.tunes_per_subject:
        names += [file.name for file in folder.glob("best-*.yaml")]
    return names


def _with_own_checksum(about: Mapping[str, Any]) -> bytes:
    """Return the content of ``about.json``, which ends with a checksum of the rest."""
    rest = {key: value for key, value in about.items() if key != "checksum"}
    sealed = rest | {"checksum": digest(rest)}
    return (json.dumps(sealed, indent=2, ensure_ascii=False) + "\n").encode()


def _read_about(file: Path) -> dict[str, Any] | None:
    """Read an ``about.json``. Return None if it is missing, edited or another program's."""
    with suppress(FileNotFoundError, IsADirectoryError, ValueError, TypeError, KeyError):
        content = file.read_bytes()
        stored = json.loads(content)
        has_expected_keys = all(isinstance(stored[key], dict) for key in ("files", "experiment"))
        is_old_format = not lists_its_tables(stored)  # it has no checksum of its own to verify
        is_unedited = is_old_format or _with_own_checksum(stored) == content
        if has_expected_keys and "data_fingerprint" in stored and is_unedited:
            return dict(stored)
    return None
