"""Layers as ONNX models."""

import copy
import importlib.util
import os
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..bss.spatial import SpatialSeparator
from ..drums.detector import DrumDetector
from ..host.process import on_cpu_by_default
from ..hpss.features import HPSSFeatures
from ..hpss.resampled import Resampled
from ..hpss.streaming.layer import StreamingHPSS
from ..models.wrapping import WrappedModel
from ..ops.checks import HPSSError
from ..ops.layer import Separator
from ..runs.files import replace_whole

_OBSTACLES: dict[Any, str] = {
    SpatialSeparator: "it needs complex linear algebra, which ONNX lacks",
    StreamingHPSS: "it carries a state from frame to frame",
    WrappedModel | Resampled: "export the model itself, with torch.onnx.export",
    DrumDetector: "it gives a list of hits, not a tensor",
}
_OPSET, _FIRST_TORCH = 18, "2.8"


@on_cpu_by_default
def export_onnx(layer: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a single-channel layer as one ONNX file, weights included, for any batch size and length.

    It needs the extra `onnx` of this package, and takes about half a minute, or two minutes for `neural`.

    Args:
        layer: Any single-channel layer but `StreamingHPSS`, or an `HPSSFeatures`. It is left as it is.
        path: The file to write.

    Returns:
        Nothing. The model's input is `waveform`, float32 of shape (batch, time). Its outputs are named after the
        layer's parts, such as `harmonic` and `percussive`, and have that shape too. For `HPSSFeatures` there is one,
        `features`, of shape (batch, 2, bands, frames). With `stereo=True`, each has an axis of two channels after the
        batch.

    Examples:
        >>> import onnxruntime, torch, torch_hpss
        >>> torch_hpss.export_onnx(torch_hpss.FilterHPSS(), "hpss.onnx")
        >>> session = onnxruntime.InferenceSession("hpss.onnx")
        >>> harmonic, percussive = session.run(None, {"waveform": torch.randn(5, 9000).numpy()})
        >>> harmonic.shape
        (5, 9000)
    """
    for kind, obstacle in _OBSTACLES.items():
        if isinstance(layer, kind):
            raise HPSSError(f"{type(layer).__name__} cannot be exported to ONNX: {obstacle}")
    if not isinstance(layer, Separator | HPSSFeatures):
        raise HPSSError(
            f"layer must be one of ours, got {type(layer).__name__}; for a whole model use torch.onnx.export"
        )
    if torch.__version__ < _FIRST_TORCH:
        raise HPSSError(f"export_onnx needs torch {_FIRST_TORCH} or later, and this is {torch.__version__}")
    if missing := [name for name in ("onnx", "onnxscript") if importlib.util.find_spec(name) is None]:
        raise HPSSError(f"export_onnx needs {' and '.join(missing)}: pip install {' '.join(missing)}")
    if not Path(path).parent.is_dir() or Path(path).is_dir():
        raise HPSSError(f"{path}: not a file in a folder that exists")
    frozen = copy.deepcopy(layer).to("cpu", torch.float32).eval().requires_grad_(False)
    # Sizes that are not special to the layer, so that the exporter assumes nothing of them.
    separators = [module for module in layer.modules() if isinstance(module, Separator)]
    channels = (2,) * (len(separators[0].axes) - 1)
    example = torch.zeros(3, *channels, 7 * max(module.context or 0 for module in separators) + 11).float()
    program = torch.onnx.export(
        frozen,
        (example,),
        input_names=["waveform"],
        output_names=list(layer.result._fields) if isinstance(layer, Separator) else ["features"],
        dynamic_shapes=({0: "batch", example.ndim - 1: "time"},),
        opset_version=_OPSET,
        dynamo=True,
        optimize=False,  # it takes our floors under 1e-8 for zero, and silence would then give NaN
        verbose=False,
    )
    assert program is not None
    optimiser = importlib.import_module("onnxscript.optimizer")
    optimiser.fold_constants(program.model)  # or onnxruntime warns of each cast that it cannot fold
    optimiser.remove_unused_nodes(program.model)
    if isinstance(layer, Separator):  # the exporter gives these lengths as long expressions
        for output in program.model.graph.outputs:
            output.shape = program.model.graph.inputs[0].shape
    replace_whole(Path(path), lambda scratch: scratch.write_bytes(program.model_proto.SerializeToString()))
