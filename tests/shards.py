"""Datasets as people hold them, written and read by the libraries that they use."""

import io
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import soundfile
import torch
from helpers import RATE, song


def clip(index, seconds=0.3):
    """Each has another sound and another length."""
    return song(1.0)[400 * (index % 12) :][: round(seconds * RATE) + 37 * index] * 0.5


def encoded(samples, format="FLAC", rate=RATE):
    soundfile.write(file := io.BytesIO(), np.asarray(samples).T, rate, format=format)
    return file.getvalue()


def decoded(data):
    return torch.from_numpy(soundfile.read(io.BytesIO(data), dtype="float32")[0].T)


def write_samples(path, keys):
    import webdataset

    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file, webdataset.TarWriter(file, compress=str(path).endswith("gz")) as tar:
        for index, key in enumerate(keys):
            tar.write({"__key__": key, "flac": encoded(clip(index)), "json": {"label": index}, "cls": index})
    return path


def samples_in(path):
    from webdataset import tariterators

    with io.BytesIO(path) if isinstance(path, bytes) else open(path, "rb") as file:
        return list(tariterators.group_by_keys(tariterators.tar_file_expander([{"url": "x", "stream": file}])))


def write_rows(path, count, **columns):
    import datasets

    sounds = [{"bytes": encoded(clip(index)), "path": f"clips/{index}.flac"} for index in range(count)]
    columns = {"id": list(range(count)), "audio": sounds, "genre": [index % 2 for index in range(count)]} | columns
    kinds = {name: datasets.Audio(decode=False) for name in columns if name.startswith("audio")}
    kinds |= {"id": datasets.Value("int32"), "genre": datasets.ClassLabel(names=["rock", "jazz"])}
    table = datasets.Dataset.from_dict(columns)
    table.cast(datasets.Features(table.features | kinds)).to_parquet(str(path), batch_size=2)
    return path


def rows_in(path):
    """The types, and the rows. Sounds stay as bytes, since `datasets` needs another package to decode them."""
    import datasets

    table = datasets.Dataset.from_parquet(str(path), cache_dir=str(Path(path).parent.with_name("cache")))
    return table.features, table.data.to_pylist()


def write_tar(path, members):
    """From (name, bytes) pairs, or ready headers."""
    with tarfile.open(path, "w") as tar:
        for member in members:
            if isinstance(member, tarfile.TarInfo):
                tar.addfile(member)
            else:
                header = tarfile.TarInfo(member[0])
                header.size = len(member[1])
                tar.addfile(header, io.BytesIO(member[1]))
    return path


def zipped(folder, path, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for file in sorted(Path(folder).rglob("*")):
            archive.write(file, file.relative_to(folder))
    return path
