"""`torch-hpss features`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .. import jobs
from ..runs.outcome import UsageError
from . import console


def features(
    out: console.Out,
    inputs: console.Inputs = None,
    feature: Annotated[
        list[str] | None,
        Option(metavar="NAME...", help="PART.FEATURE, such as harmonic.chroma_cqt or percussive.share."),
    ] = None,
    feature_option: Annotated[
        list[str] | None,
        Option(metavar="NAME.KEY=VALUE", help="Such as mixture.melspectrogram.n_mels=64. Repeatable."),
    ] = None,
    files_from: console.FilesFrom = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help="median (the default), neural, or another single-channel method.")
    ] = None,
    options: console.Options = None,
    weights: console.Weights = None,
    config: console.ConfigFile = None,
    sample_rate: Annotated[int | None, Option(metavar="HZ", help="Mix down to mono at this rate: 22050.")] = None,
    hop_length: Annotated[int | None, Option(metavar="N", help="Samples between two frames: 512.")] = None,
    pool: Annotated[bool, Option("--pool", help="Add each feature's mean and deviation to the table.")] = False,
    pack: console.Pack = None,
    audio: console.Audio = None,
    include: console.Include = None,
    device: console.Device = None,
    readers: console.Readers = None,
    writers: console.Writers = None,
    overwrite: console.Overwrite = False,
) -> None:
    """Write features of each clip's parts, and a table of them."""
    names = [name.strip() for given in feature or () for name in given.split(",")]
    more = [path for path in inputs or () if names and _is_a_features_name(path)]  # as in `--feature A B`
    paths = console.all_inputs([path for path in inputs or () if path not in more], files_from)
    with console.progress_bar("extracting") as progress:
        outcome = jobs.features(
            paths,
            out,
            _with_options([*names, *map(str, more)], feature_option),
            method=method,
            options=console.method_options(options),
            weights=weights,
            config=config,
            sample_rate=sample_rate,
            hop_length=hop_length,
            pool=pool or None,
            pack=pack,
            audio=audio,
            include=include,
            device=device,
            readers=readers,
            writers=writers,
            overwrite=overwrite,
            progress=progress,
        )
    console.finish(outcome, out)


def _is_a_features_name(path: Path) -> bool:
    from ..audio.discovery import AUDIO, SHARD, VIDEO
    from ..features.front_end import BY_FRAME, ONE_NUMBER

    if not (found := re.fullmatch(r"(\w+)\.(\w+)", str(path))) or path.exists():
        return False
    is_a_files = path.suffix.lower() in (*AUDIO, *VIDEO, ".zip") or SHARD.search(path.name)
    return found[2] in (*BY_FRAME, *ONE_NUMBER) or (
        found[1] in ("mixture", "harmonic", "percussive") and not is_a_files
    )


def _with_options(names: list[str], given: list[str] | None) -> dict[str, dict[str, Any]] | None:
    found: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key, value in console.method_options(given, "--feature-option").items():
        name, _, option = key.rpartition(".")
        if name not in found:
            raise UsageError(f"--feature-option {key}: must be NAME.KEY, with a NAME that --feature gives")
        found[name][option] = value
    return found or None
