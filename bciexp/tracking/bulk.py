"""Many small runs at once, straight into a database.

Through MLflow's client each takes several transactions, and a quick search would outrun them.
"""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from bciexp.tracking.contents import params_of, points_of, tags_of
from bciexp.tracking.record import KEY_TAG, Record


def database_of(client: Any) -> Any:
    """MLflow's store behind a client, or None if that is a server."""
    store = getattr(getattr(client, "_tracking_client", None), "store", None)
    return store if hasattr(store, "engine") else None


def insert_runs(
    store: Any, experiment: Any, records: Sequence[Record], tags: Mapping[str, str]
) -> None:
    """Add runs that have ended, and have their times and no files: all or none."""
    from mlflow.store.tracking.dbmodels import models

    ids = {record.key: uuid.uuid4().hex for record in records}
    rows: dict[str, list[dict[str, Any]]] = {
        table: [] for table in ("SqlRun", "SqlTag", "SqlParam", "SqlMetric", "SqlLatestMetric")
    }
    for record in records:
        run: dict[str, Any] = {"run_uuid": ids[record.key]}
        folder = f"{experiment.artifact_location.rstrip('/')}/{ids[record.key]}/artifacts"
        rows["SqlRun"].append(
            run
            | dict.fromkeys(("source_name", "entry_point_name", "source_version"), "")
            | {"name": record.name, "source_type": "UNKNOWN", "user_id": "unknown"}
            | {"status": record.status, "start_time": record.started, "end_time": record.ended}
            | {"lifecycle_stage": "active", "artifact_uri": folder}
            | {"experiment_id": int(experiment.experiment_id)}
        )
        own = tags_of({**record.tags, **tags, KEY_TAG: record.key, "mlflow.runName": record.name})
        for table, values in (("SqlTag", own), ("SqlParam", params_of(record))):
            rows[table] += [run | {"key": key, "value": value} for key, value in values.items()]
        points = [
            run | {"key": name, "step": step, "value": value, "timestamp": record.ended}
            for name, step, value in sorted(points_of(record))
        ]
        rows["SqlMetric"] += points
        rows["SqlLatestMetric"] += {point["key"]: point for point in points}.values()
    with store.engine.begin() as connection:
        for table, own_rows in rows.items():
            if own_rows:
                connection.execute(getattr(models, table).__table__.insert(), own_rows)
