"""Every layer under the modes that training code puts it in. Each must give what the layer gives without that mode."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...host.torch_state import dispatch_mode_class
from ...ops.layer import Separator
from ..comparing import Findings, compare, findings, least_db, tf32
from ..results import Check, Figures, Skipped, Wrong
from ..subjects import checked_clips, checked_layer, is_spatial, padded_lengths

Mode = Callable[[Separator, Tensor, list[int]], Findings]


class _NoReading(dispatch_mode_class()):  # type: ignore[misc]
    """Refuses the operators whose result the host must wait for. It serves the devices that have no such switch."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket.__name__ in ("_local_scalar_dense", "nonzero", "equal", "masked_select"):
            raise RuntimeError(f"{func} reads a value on the host")
        return func(*args, **(kwargs or {}))


def _without_synchronising(layer: Separator, x: Tensor, lengths: list[int]) -> Findings:
    if not x.is_cuda:
        with torch.no_grad(), _NoReading():
            layer(x, lengths)
        return findings(layer, x, lengths)
    torch.cuda.set_sync_debug_mode("error")
    try:
        return findings(layer, x, lengths)
    finally:
        torch.cuda.set_sync_debug_mode("default")


def _deterministic(layer: Separator, x: Tensor, lengths: list[int]) -> Findings:
    """That mode also fills new tensors with NaN, which shows any value that is read before it is written."""
    torch.use_deterministic_algorithms(True)
    try:
        first, second = findings(layer, x, lengths), findings(layer, x, lengths)
    finally:
        torch.use_deterministic_algorithms(False)
    if differing := [key for key in first if first[key].isfinite().all() and not torch.equal(first[key], second[key])]:
        raise Wrong(f"two runs give a different {differing[0]}")
    return first


def _under_autocast(dtype: torch.dtype, layer: Separator, x: Tensor, lengths: list[int]) -> Findings:
    if x.is_cuda and dtype == torch.bfloat16 and not torch.cuda.is_bf16_supported():
        raise Skipped("this GPU has no bfloat16")
    with torch.autocast(x.device.type, dtype):
        return findings(layer, x, lengths)


def _on_a_side_stream(layer: Separator, x: Tensor, lengths: list[int]) -> Findings:
    """The input is filled only after a delay on that stream, so a kernel on any other would find it still empty."""
    late, ballast, stream = torch.full_like(x, torch.nan), x.new_zeros(4096, 4096), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(20):
            torch.mm(ballast, ballast)
        found = findings(layer, late.copy_(x), lengths)
    stream.synchronize()
    return found


def _in_a_cuda_graph(layer: Separator, x: Tensor, lengths: list[int]) -> Findings:
    """It is captured on other samples and other lengths than it is replayed on."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    samples, ends = x.flip(0), torch.tensor(lengths[::-1], device=x.device)
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        findings(layer, samples, ends)
    stream.synchronize()
    with torch.cuda.graph(graph, stream=stream):
        found = findings(layer, samples, ends)
    samples.copy_(x)
    ends.copy_(torch.tensor(lengths))
    graph.replay()
    return {key: value.cpu() for key, value in found.items()}


_MODES: dict[str, Mode] = {
    "no synchronising": _without_synchronising,
    "deterministic": _deterministic,
    "float16 autocast": partial(_under_autocast, torch.float16),
    "bfloat16 autocast": partial(_under_autocast, torch.bfloat16),
    "side stream": _on_a_side_stream,
    "CUDA graph": _in_a_cuda_graph,
}


def checks(methods: Sequence[str]) -> dict[str, Check]:
    return {f"{name}, {mode}": partial(_check, name, run) for name in methods for mode, run in _MODES.items()}


def _check(name: str, mode: Mode, device: torch.device, figures: Figures) -> None:
    if device.type != "cuda" and mode in (_on_a_side_stream, _in_a_cuda_graph):
        raise Skipped("it needs CUDA")
    if device.type == "mps" and is_spatial(name) and mode is _without_synchronising:
        raise Skipped("this method estimates on the CPU for a device without float64")
    layer, x = checked_layer(name).to(device), checked_clips(name).to(device)
    lengths = padded_lengths(x)
    with tf32(False):
        expected = findings(layer, x, lengths)  # which also builds and checks the kernels, and that does synchronise
        found = mode(layer, x, lengths)
    compare(found, expected, least_db(name), figures, "that without this mode")
