"""Parquet files as Hugging Face's `datasets` writes them: audio is a struct of `bytes` and `path`."""

import io
import json
import re
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ...audio.origins import Copy, shown
from ...formats.tables import spelled_out
from ...ops.checks import HPSSError
from .records import Columns, NoAudio, Record, Values

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError as error:
    raise HPSSError("Parquet needs a package that is missing: pip install pyarrow") from error

_METADATA = b"huggingface"
_AUDIO = pa.struct([("bytes", pa.binary()), ("path", pa.string())])
_GROUP_BYTES, _GROUP_ROWS, _LARGEST_VALUE = 2**25, 1000, 2**31 - 2 * 2**25
_ROWS_AT_ONCE = 32
_SECRETS_OF_A_URL = re.compile(r"(?<=://)[^/?]*@|\?.*?(?=::|$)")
"""A user and a password, or the query that signs it. `datasets` chains URLs with two colons."""


def _features(schema: Any) -> dict[str, Any]:
    """What `datasets` has noted of each column's type."""
    with suppress(KeyError, TypeError, ValueError):
        return dict(json.loads(schema.metadata[_METADATA])["info"]["features"])
    return {}


def _is_binary(kind: Any) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind))


def _holds_files(kind: Any) -> bool:
    is_struct = pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0
    return _is_binary(kind.field("bytes").type if is_struct else kind)


def _audio_column(path: Path, schema: Any, wanted: str | None) -> str:
    noted = {name: x.get("_type") for name, x in _features(schema).items() if isinstance(x, dict)}
    files = [field for field in schema if _holds_files(field.type)]
    names = [x.name for x in files if x.name == wanted]
    if wanted is None:
        names = [x.name for x in files if noted.get(x.name) == "Audio"]
        names = names or [x.name for x in files if pa.types.is_struct(x.type) and x.name not in noted]
        names = [name for name in names if name in noted or name.lower() != "image"]
        names = names or [x.name for x in files if x.name.lower() == "audio"]
    if len(names) > 1:
        raise HPSSError(f"{path}: has {len(names)} audio columns, {' and '.join(names)}; choose one with --audio")
    if not names:
        hint = f"; if {files[0].name} holds audio files, give --audio {files[0].name}" if files else ""
        raise NoAudio(
            f"{path}: has no audio column{f' named {wanted}' if wanted else ''}. One must hold each file's bytes: "
            f"paths or arrays of samples will not do. The columns are {', '.join(schema.names):.200}{hint}"
        )
    return str(names[0])


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):  # the disk's fault
            raise
        cause = str(error).strip().splitlines()[0]
        raise HPSSError(f"{path}: cut off or damaged, or not Parquet; copy or download it again ({cause})") from error


def records(path: Path, audio: str | None) -> Generator[Record, None, None]:
    with path.open("rb") as file, _naming_damage(path):
        table = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)
        column, count, number = _audio_column(path, table.schema_arrow, audio), table.metadata.num_rows, 0
        keys = set[str]()
        for group in range(table.num_row_groups):
            about = table.metadata.row_group(group)
            size = min(_ROWS_AT_ONCE, max(1, _GROUP_BYTES * about.num_rows // max(1, about.total_byte_size)))
            for batch in table.iter_batches(size, [group], use_threads=False):
                others = batch.drop_columns(column).replace_schema_metadata(table.schema_arrow.metadata)
                for index, cell in enumerate(batch.column(column)):
                    record = _record(path, number, cell.as_py())
                    keys.add(key := f"{record.key}#{number}" if record.key in keys else record.key)
                    yield record._replace(key=key, others=others.slice(index, 1), progress=number / count)
                    number += 1


def _record(path: Path, number: int, cell: Any) -> Record:
    data, name = (cell["bytes"], str(cell.get("path") or "")) if isinstance(cell, dict) else (cell, "")
    name = _SECRETS_OF_A_URL.sub("", name) if "://" in name else name
    label = str(shown(f"{path}, row {number}" + (f" ({PurePosixPath(name).name})" if name else "")))
    if data is not None:
        return Record(name or str(number), label, Copy(label, io.BytesIO(data)))
    hint = "embed the files, as `datasets` does in push_to_hub, or give their folder as the input"
    return Record(str(number), label, problem=f"its audio is held by path; {hint}" if name else "it holds no audio")


def _type_of(column: int | str) -> Any:
    return _AUDIO if isinstance(column, str) else pa.list_(_type_of(column - 1)) if column else pa.float32()


def _nested(array: np.ndarray) -> Any:
    """A column of one row. Complex numbers get a last axis of two."""
    array = np.stack([array.real, array.imag], -1) if np.iscomplexobj(array) else array
    nested = pa.array(array.ravel())
    for size in reversed(array.shape):
        nested = pa.ListArray.from_arrays(np.arange(0, len(nested) + 1, size, dtype=np.int32), nested)
    return nested


class _Writer:
    """A record with no results gets nulls. Records that come from no table get a column of their keys."""

    def __init__(self, path: Path, name: str, columns: Columns) -> None:
        self._path, self._columns = path, columns
        self._file: Any = None
        self._others: list[Any] = []
        self._results: dict[str, list[Any]] = {name: [] for name in columns}
        self._bytes = 0

    def add(self, record: Record, values: Values) -> None:
        sizes = {name: x.stat().st_size if isinstance(x, Path) else x.nbytes for name, x in values.items()}
        if large := [name for name, size in sizes.items() if size > _LARGEST_VALUE]:
            raise HPSSError(f"its {large[0]} takes {sizes[large[0]]:,} bytes, and Parquet holds under 2 GB a value")
        others = pa.record_batch({"name": [spelled_out(record.key)]}) if record.others is None else record.others
        self._file = self._file or self._opened(others.schema)
        self._others.append(others)
        for name, cells in self._results.items():
            cells.append(self._cell(record.key, name, values.get(name)))
        self._bytes += sum(sizes.values()) + others.nbytes
        if self._bytes >= _GROUP_BYTES or len(self._others) >= _GROUP_ROWS:
            self._write_group()

    def _cell(self, key: str, name: str, value: np.ndarray | Path | None) -> Any:
        if isinstance(value, Path):
            path = spelled_out(f"{key}.{name}{self._columns[name]}")
            return pa.array([{"bytes": value.read_bytes(), "path": path}], _AUDIO)
        return pa.nulls(1, _type_of(self._columns[name])) if value is None else _nested(value)

    def _opened(self, others: Any) -> Any:
        if taken := [name for name in self._columns if name in others.names]:
            raise HPSSError(f"has a column {taken[0]} already, and the results need that name; rename the column")
        noted = {name: x for name, x in _features(others).items() if name in others.names}
        noted |= {name: {"_type": "Audio"} for name, column in self._columns.items() if isinstance(column, str)}
        kept = dict(others.metadata or {})
        if pandas := others.pandas_metadata:  # it names the index, and must not list the audio's column
            pandas["columns"] = [x for x in pandas["columns"] if x.get("field_name") in others.names]
            kept[b"pandas"] = json.dumps(pandas)
        fields = [*others, *((name, _type_of(column)) for name, column in self._columns.items())]
        schema = pa.schema(fields, kept | {_METADATA: json.dumps({"info": {"features": noted}})})
        return pq.ParquetWriter(pa.PythonFile(self._path.open("wb")), schema, use_dictionary=others.names)

    def _write_group(self) -> None:
        results = [pa.concat_arrays(cells) for cells in self._results.values()]
        columns = [*pa.Table.from_batches(self._others).combine_chunks().columns, *results]
        self._others, self._results, self._bytes = [], {name: [] for name in self._columns}, 0
        self._file.write_table(pa.Table.from_arrays(columns, schema=self._file.schema))

    def close(self) -> None:
        if self._file is not None:
            with self._file.where, self._file:
                if self._others:
                    self._write_group()


writer = _Writer
