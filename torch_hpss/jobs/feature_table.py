"""`table.csv`, with a row for each clip whose features are in the output folder."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..formats.manifest import Entry
from ..formats.text import write_csv
from ..runs.ledger import Task
from ..runs.packs import PREFIX
from ..runs.run import Run
from ..runs.sharding import rows_name
from ..runs.staging import publish

TABLE = "table.csv"
_POOLED: dict[str, Any] = {"mean": np.mean, "std": np.std}

Bands = Mapping[str, tuple[int, ...] | None]
"""For each feature, the axes of one frame; or `None` for one number."""


def header_of(bands: Bands, pool: bool) -> list[str]:
    numbers = [name for name, shape in bands.items() if shape is None]
    framed = {name: shape for name, shape in bands.items() if shape is not None and pool}
    endings = {
        name: [f".{band}" for band in range(shape[0])] if shape > (1,) else [""] for name, shape in framed.items()
    }
    return numbers + [f"{name}.{kind}{ending}" for name in framed for kind in _POOLED for ending in endings[name]]


def row_of(arrays: Mapping[str, np.ndarray], pool: bool) -> list[float]:
    """With the seven digits that float32 has. Complex values are pooled as magnitudes."""
    values = [float(x) for x in arrays.values() if not x.ndim]
    for array in (x for x in arrays.values() if x.ndim and pool):
        frames = np.abs(array) if np.iscomplexobj(array) else array
        values += [x for pooled in _POOLED.values() for x in pooled(frames, -1, np.float64).ravel().tolist()]
    return [float(f"{value:.7g}") for value in values]


def write_table(run: Run, tasks: Sequence[Task], header: Sequence[str]) -> dict[str, Any]:
    """Of all results with the settings of these `tasks`. A run that has no result leaves the table as it is."""
    if not any(map((ledger := run.ledger).is_done, tasks)):
        return {}
    made = sorted((x for x in ledger.entries_of(tasks[0].job) if x["owned"]), key=lambda entry: entry["name"])
    alike = [x for x in made if ledger.is_done(tasks[0]._replace(input=x["input"], name=x["name"], stamp=x["stamp"]))]
    if others := len(made) - len(alike):
        run.tracker.warn(
            f"{TABLE} leaves out {others} earlier result(s) that have other settings, that have since failed, or whose "
            "files are gone"
        )
    packed = {member[0] for entry in alike if entry["input"].startswith(PREFIX) for member in entry["stamp"]}
    alike = [entry for entry in alike if entry["input"] not in packed]
    has_shards = any("clips" in entry["result"] for entry in alike)

    def rows(entry: Entry) -> Iterator[list[Any]]:
        if "clips" not in entry["result"]:
            yield [entry["name"], *[""] * has_shards, *entry["result"]["row"]]
            return
        with (ledger.out / rows_name(entry["name"])).open("rb") as file:
            yield from ([key, entry["name"], *row] for key, *row in map(json.loads, file))

    with publish(ledger, Task("feature table", TABLE, TABLE)) as stage:
        write_csv(stage.path(TABLE), ["name", *["shard"] * has_shards, *header], (x for y in alike for x in rows(y)))
    return {}
