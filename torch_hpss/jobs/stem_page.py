"""`index.html`, which plays the stems in an output folder."""

import hashlib
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from ..audio.reading import open_audio
from ..formats.manifest import STATE_FOLDER, Entry
from ..host.process import limit_this_thread
from ..host.threads import Threads
from ..listening import pages
from ..listening.pictures import lanes
from ..runs.ledger import Task
from ..runs.outcome import explain
from ..runs.run import Run
from ..runs.staging import publish

PAGE, _PICTURES = "index.html", f"{STATE_FOLDER}/pictures"


def write_page(run: Run, job: str) -> dict[str, Any]:
    """For all the folder's songs, and not only this run's. A song's picture is drawn once."""
    ledger = run.ledger
    done = [x for x in ledger.entries_of(job) if ledger.is_done(Task(*(x[key] for key in Task._fields)))]
    entries = sorted((x for x in done if "clips" not in x["result"]), key=lambda entry: entry["name"].casefold())
    if len(entries) < len(done):
        run.tracker.warn(f"{PAGE} leaves out {len(done) - len(entries)} shard(s), which a browser cannot read")
    (ledger.out / _PICTURES).mkdir(exist_ok=True)
    with Threads(run.readers, "draw", partial(limit_this_thread, 1)) as threads:
        songs = [song for song in threads.map(partial(_song, run), entries) if song]
    _remove_other_pictures(ledger.out, songs)
    if songs:
        try:
            with publish(ledger, Task("page", PAGE, PAGE)) as stage:
                page = pages.page(f"Stems in {ledger.out.resolve().name}", songs)
                stage.path(PAGE).write_text(page, encoding="utf-8")
        except Exception as error:
            run.tracker.refuse(explain(ledger.out / PAGE, error))
    return {}


def _song(run: Run, entry: Entry) -> pages.Song | None:
    out, mark = run.ledger.out, json.dumps([entry[key] for key in ("name", "stamp", "settings")])
    picture = f"{_PICTURES}/{hashlib.sha256(mark.encode()).hexdigest()[:20]}.jpg"
    if not (out / picture).exists():
        try:
            image = lanes([open_audio(out / name, whole=True) for name in entry["files"]])
        except Exception as error:
            run.tracker.warn(f"{PAGE} leaves out {explain(entry['name'], error)}")
            return None
        (scratch := run.ledger.journal.folder / Path(picture).name).write_bytes(image)
        scratch.replace(out / picture)
    tracks = {PurePosixPath(name).stem: pages.link(name) for name in entry["files"]}
    return pages.Song(entry["name"], picture, [("", tracks)])


def _remove_other_pictures(out: Path, songs: Sequence[pages.Song]) -> None:
    for path in set((out / _PICTURES).glob("*.jpg")) - {out / song.picture for song in songs}:
        path.unlink(missing_ok=True)
