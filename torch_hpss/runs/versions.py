"""Which version of `neural` an output folder goes on with, so that an upgrade never mixes two in silence."""

from collections import Counter
from collections.abc import Iterable

from ..formats.manifest import Entry
from ..hpss.neural.layer import LATEST_VERSION
from .variants import Variant


def keep_folders_version(variant: Variant, entries: Iterable[Entry]) -> list[str]:
    """Pin `variant` to the version that made `entries`, unless the user has chosen one. It gives what to tell them."""
    if not variant.is_shipped_network:
        return []
    made_by = Counter(version for entry in entries if (version := _version_of(entry)))
    if variant.options.get("version") is None and len(made_by) == 1 and (begun := max(made_by)) < LATEST_VERSION:
        variant.options = variant.options | {"version": begun}
        return [
            f"this folder was begun with version {begun} of 'neural', and goes on with it. To do the work again with "
            f"the better version {LATEST_VERSION}, give the option version={LATEST_VERSION} or a new folder"
        ]
    own = variant.options.get("version") or LATEST_VERSION
    return [
        f"version {version} of 'neural' made {count} of this folder's results. Those of this run's inputs are made "
        f"again with version {own}, and any others stay as they are"
        for version, count in made_by.items()
        if version != own
    ]


def _version_of(entry: Entry) -> int | None:
    """Of the shipped `neural`, if that made the entry's files."""
    settings = entry.get("settings")
    if entry["status"] != "done" or not isinstance(settings, dict) or settings.get("method") != "neural":
        return None
    options = settings.get("options")
    version = options.get("version", 1) if isinstance(options, dict) and not settings.get("weights") else None
    return version if isinstance(version, int) else None
