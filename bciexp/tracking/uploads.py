"""Emptying the outbox. A launch that the store refuses stays in it, and holds no other up."""

import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from bciexp.errors import cause_of
from bciexp.tracking import outbox
from bciexp.tracking.record import Launch
from bciexp.tracking.store import Store, open_experiment
from bciexp.tracking.writer import Writer

_log = logging.getLogger("bciexp")


def upload_waiting(store: Store) -> tuple[int, int]:
    """Upload what earlier launches could not. Returns the runs uploaded and the launches left."""
    count = 0
    try:
        store.follow_move()
        if outbox.waiting(store):
            count = upload_earlier(store, store.connect(), _log.warning)
    except Exception as error:
        _log.warning(f"{failure(store, error)}. Its runs are kept in {store.outbox}")
    return count, len(outbox.waiting(store))


def upload_earlier(
    store: Store, client: Any, warn: Callable[[str], None], *, but: int | None = None
) -> int:
    """Raises if the store is down. ``but`` is the start of a launch to pass over."""
    count = 0
    for path in outbox.waiting(store):
        if not path.name.startswith(f"{but}-"):
            with store.writing():
                count += _upload(store, client, path, warn)
    return count


def _upload(store: Store, client: Any, path: Path, warn: Callable[[str], None]) -> int:
    try:
        launch = outbox.read(path)
    except FileNotFoundError:
        return 0  # another command has just uploaded it
    except Exception as error:
        warn(_unreadable(path, error))
        return 0
    try:
        writer = writer_for(store, client, launch)
        for record in launch.records:
            writer.write(record)
    except BadZipFile as error:  # a large file is read only now
        warn(_unreadable(path, error))
        return 0
    except Exception as error:
        if not is_refusal(client, error):
            raise
        cure = f"They are kept in {path}: once the cause is gone, `bciexp sync` uploads them"
        warn(f"{refusal(store, launch, error)}. {cure}")
        return 0
    path.unlink(missing_ok=True)
    return len(launch.records)


def writer_for(store: Store, client: Any, launch: Launch) -> Writer:
    writer = Writer(client, open_experiment(store, client, launch.experiment), launch)
    writer.prepare_experiment()
    return writer


def is_refusal(client: Any, error: Exception) -> bool:
    """Whether the store works, and only objects to this launch."""
    if re.search("OperationalError|Max retries|timed? ?out", str(error)) or isinstance(
        error, TimeoutError
    ):
        return False
    if getattr(error, "get_http_status_code", int)() in (400, 403):
        return True
    try:
        client.search_experiments(max_results=1)
    except Exception:
        return False
    return True


def failure(store: Store, error: Exception) -> str:
    return f"MLflow at {store} failed ({cause_of(error)})"


def refusal(store: Store, launch: Launch, error: Exception) -> str:
    what = f"the runs of a launch of {launch.experiment}"
    return f"MLflow at {store} refuses {what} ({cause_of(error)})"


def _unreadable(path: Path, error: Exception) -> str:
    return f"cannot upload {path} ({error}). Remove it, and repeat its command"
