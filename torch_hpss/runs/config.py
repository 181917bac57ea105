"""Configs: validated YAML, with a section for each command."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ..formats.text import read_text
from ..hpss.neural.layer import LATEST_VERSION
from ..ops import checks
from ..ops.checks import HPSSError
from .outcome import PathLike, UsageError

VERSION = 1
MAX_VALUES = 100_000


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    return (info.context or Path()) / path.expanduser()


def _as_format(given: Any) -> Any:
    return given.lower().removeprefix(".") if isinstance(given, str) else given


File = Annotated[Path, AfterValidator(_beside_config)]
Rate = Annotated[int, Field(ge=checks.MIN_SAMPLE_RATE, le=checks.MAX_SAMPLE_RATE)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            checks.one_of("key", key, cls.model_fields)
        return {} if given is None else given

    def updated(self, **given: Any) -> Self:
        """With the values that are not `None` replaced, as flags replace a config's."""
        return _validate(type(self), dict(self) | {k: v for k, v in given.items() if v is not None}, "", None)


class MethodSection(Section):
    name: str
    label: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    weights: File | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _bare_name(cls, given: Any, handler: Any) -> Any:
        return handler({"name": given} if isinstance(given, str) else given)


SILENT_DB = -200.0
"""It stands for minus infinity, which JSON lacks."""


def _silence_as_lowest(level: Any) -> Any:
    return SILENT_DB if level in (float("-inf"), "-inf") else level


class ClipsSection(Section):
    pack: Annotated[Literal["tar", "parquet"] | None, BeforeValidator(_as_format)] = None
    audio: str | None = None

    def settings(self) -> dict[str, Any]:
        """For the manifest. Later additions are left out when not in use, so that older folders still resume."""
        unused = {key for key in ("bitrate", "only", "audio") if getattr(self, key, None) is None}
        return {key: value for key, value in self if key not in {"pack", *unused}}


class SeparateSection(ClipsSection):
    format: Annotated[Literal["wav", "wav16", "wav24", "flac", "mp3"], BeforeValidator(_as_format)] = "wav"
    bitrate: int | None = None
    only: str | None = None
    sample_rate: Rate | None = None
    channels: Annotated[list[Count], Field(min_length=1, max_length=checks.MAX_CHANNELS)] | None = None
    remix_db: Annotated[float, BeforeValidator(_silence_as_lowest), Field(ge=SILENT_DB, le=60)] | None = None


def _with_no_options(given: Any) -> Any:
    """One name, or a list of names, as a mapping. A list may also hold mappings, as YAML's often do."""
    if isinstance(given, Mapping):
        return {name: options or {} for name, options in given.items()}
    if isinstance(given, str) or not isinstance(given, Iterable):
        return {given: {}} if isinstance(given, str) else given
    each = [_with_no_options(x if isinstance(x, Mapping) else str(x)) for x in given]
    return {name: options for one in each for name, options in one.items()}


class FeaturesSection(ClipsSection):
    features: Annotated[dict[str, dict[str, Any]], BeforeValidator(_with_no_options)] = Field(default_factory=dict)
    sample_rate: Rate = 22050
    hop_length: Count = 512
    pool: bool = False


class RoomSection(Section):
    responses: tuple[File, File] | None = None
    size: tuple[Positive, Positive, Positive] = (7.0, 5.5, 3.0)
    reverberation: Annotated[float, Field(gt=0, le=3)] = 0.3
    spacing: Positive = 0.0566
    microphones: Annotated[int, Field(ge=2, le=8)] = 2
    angles: tuple[float, float] = (50.0, 130.0)
    distance: Positive = 2.0
    sample_rate: Rate = 16000
    seconds: Positive = 12.0
    harmonic_stems: Annotated[list[str], Field(min_length=1)] = ["other"]
    convergence_every: Count | None = None


class ObjectiveSection(Section):
    ranges: list[Annotated[int, Field(ge=1, le=checks.MAX_KERNEL // 2)]] = [1, 2, 3, 5, 10, 20]
    n_iter: Count = 50
    w: Positive = 1.0
    mu: Positive = 0.01
    seconds: Positive = 14.0
    n_fft: Annotated[int, Field(ge=4, le=checks.MAX_N_FFT)] = 1024


class EvaluateSection(Section):
    subset: str | None = None
    sample_rate: Rate | None = None
    bss_eval: bool = False
    museval: bool = False
    stems: bool = False
    align: bool = False
    bands: bool = False
    metrics: dict[str, str] = Field(default_factory=dict)
    listen: list[str] = Field(default_factory=list)
    ideal_mask: bool = True
    energy_shares: bool = False
    objective: ObjectiveSection | None = None
    room: RoomSection | None = None


class CorpusSection(Section):
    soundfonts: list[File] = []
    synthesisers: bool = True
    held_out: list[str] = []
    clips_per_song: Count = 12
    validation_songs: Annotated[int, Field(ge=1, le=1000)] = 40


class TrainSection(Section):
    method: Literal["learned", "neural"] | None = None
    weights: File | None = None
    from_scratch: bool = False
    version: Annotated[int, Field(ge=1, le=LATEST_VERSION)] | None = None
    steps: Count = 1000
    batch_size: Annotated[int, Field(ge=1, le=4096)] = 4
    crop_seconds: Annotated[float, Field(gt=0, le=600)] = 3.0
    learning_rate: Positive | None = None
    warm_up: Annotated[int, Field(ge=0)] | None = None
    cool_down: Share | None = None
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    workers: Annotated[int, Field(ge=0, le=256)] = 0
    remix: Share = 0.5
    gain_db: Annotated[float, Field(ge=0, le=40)] = 5.0
    validation: Annotated[float, Field(gt=0, lt=1)] | Annotated[list[str], Field(min_length=1)] | None = None
    validate_every: Count = 50
    channels: Count = 16
    sample_rate: Rate | None = None
    seed: Annotated[int, Field(ge=0, le=2**32)] = 0
    corpus: CorpusSection | None = None
    teacher: MethodSection | None = None


class Config(Section):
    version: int = VERSION
    method: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    weights: File | None = None
    methods: list[MethodSection] = Field(default_factory=list)
    separate: SeparateSection = SeparateSection()
    features: FeaturesSection = FeaturesSection()
    evaluate: EvaluateSection = EvaluateSection()
    train: TrainSection = TrainSection()

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.methods and (self.method or self.options or self.weights):
            raise ValueError("give `methods`, or `method` with its `options` and `weights`, but not both")
        return self


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


# YAML 1.1 reads 1e-3 and inf as text.
_Loader.add_implicit_resolver(
    "!number", re.compile(r"^([-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+|inf)$"), list("-+.0123456789i")
)
_Loader.add_constructor("!number", lambda _, node: float(node.value))


def _count_values(node: yaml.Node, counted: dict[int, int]) -> int:
    """How many values `node` stands for. An alias counts each time it is used, but is visited once."""
    if isinstance(node, yaml.ScalarNode):
        return 1
    if id(node) not in counted:
        counted[id(node)] = MAX_VALUES  # what it counts for if it contains itself
        members = node.value if isinstance(node, yaml.SequenceNode) else [half for pair in node.value for half in pair]
        counted[id(node)] = 1 + sum(_count_values(member, counted) for member in members)
    return counted[id(node)]


def parse_yaml(text: str, where: object) -> Any:
    try:
        loader = _Loader(text)
        if (document := loader.get_single_node()) is None:
            return None
        if _count_values(document, {}) > MAX_VALUES:
            raise UsageError(
                f"{where}: with its aliases expanded it holds over {MAX_VALUES:,} values, which is the limit"
            )
        return loader.construct_document(document)
    except UsageError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else " ".join(str(error).split())
        raise UsageError(f"{where}: not valid YAML: {cause}") from error


def _validate(kind: Any, given: Any, prefix: str, folder: Path | None) -> Any:
    try:
        return kind.model_validate(given, context=folder)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(part) for part in first["loc"] if not re.search(r"[\[-]", str(part)))
        is_ours = first["type"] == "value_error"
        cause = first["msg"].removeprefix("Value error, ") if is_ours else f"{first['msg']}, got {first['input']!r:.80}"
        raise UsageError(f"{prefix}{place}{': ' if place else ''}{cause}") from None


def load_config(config: PathLike | Mapping[str, Any] | None) -> Config:
    """From a YAML file, or a mapping of the same shape. Paths in a file are relative to it."""
    if config is None or isinstance(config, Mapping):
        given, prefix, folder = config, "config: ", None
    else:
        try:
            given, prefix, folder = parse_yaml(read_text(Path(config)), config), f"{config}: ", Path(config).parent
        except HPSSError as error:
            raise UsageError(str(error)) from error
    if not isinstance(given, Mapping | None):
        raise UsageError(f"{prefix}should be lines of `key: value`, got {given!r:.60}")
    if given and str(given.get("version", VERSION)) not in (str(VERSION), f"{VERSION}.0"):
        raise UsageError(f"{prefix}config version {given['version']} is not one this torch_hpss reads ({VERSION})")
    return _validate(Config, given, prefix, folder)
