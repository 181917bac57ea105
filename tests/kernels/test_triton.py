"""The GPU kernels: run by Triton's interpreter, compiled for each architecture, and run on a GPU if there is one."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from formulas import assert_formulas_agree, assert_gradients_agree, assert_medians_agree
from layers import NAMES, build, noise

from torch_hpss import StreamingHPSS, kernels_in_use
from torch_hpss.kernels import backends, plans
from torch_hpss.kernels.chains import chain

triton = pytest.importorskip("triton")
ARCHITECTURES = [75, 80, 86, 89, 90]


def run_every_layer():
    x = noise(length=200)
    for name in NAMES:
        layer = build(name, **({"n_iter": 1} if name in ("iterative", "long-range", "streaming") else {}))
        with torch.no_grad():
            layer(x[:1, :70] if name in ("neural", "live") else x)  # their frames have 1,024 bins at any rate
    for name in ("median", "iterative", "long-range", "tfmbss", "tfmbss-iva"):
        layer = build(name, **({} if name == "median" else {"n_iter": 2}))
        torch.autograd.grad(layer(x.requires_grad_()).harmonic.square().sum(), x)
    for mode in ("iterative", "median"):
        StreamingHPSS(sample_rate=2000, mode=mode).process(x[0, :24].detach())


def interpret(part):
    """In a process of its own, as Triton must know before it is imported. Each kernel checks itself when first used."""
    backends.BACKENDS["cpu"] = backends.BACKENDS["cuda"]
    if part == "layers":  # the interpreter is slow, so after its check each kernel leaves the work to its tensor form
        attempt = backends.attempt

        def check_only(name, kernel, tensor_form, inputs, tolerance):
            if (name, inputs[0].device) not in backends._checked:
                attempt(name, kernel, tensor_form, inputs, tolerance)

        backends.attempt, backends._PROBE_SIZE = check_only, 20
        run_every_layer()
    else:
        assert_medians_agree(31, [(2, 70, 3), (1, 5, 2)])
        assert_medians_agree(4, [(1, 9, 70)])
        assert_formulas_agree([(1, 1), (2, 2, 135), (2, 1, 1, 3, 2)])
        assert_gradients_agree([(2, 3, 4), (2, 135)])
    print(kernels_in_use(), len(backends._checked))


@pytest.mark.parametrize("part", ["layouts", "layers"])
def test_under_the_interpreter(part):
    command = [sys.executable, "-W", "error:torch_hpss", "-c", f"import test_triton; test_triton.interpret({part!r})"]
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    printed = subprocess.check_output(
        command, env=os.environ | {"TRITON_INTERPRET": "1", "PYTHONPATH": paths}, text=True
    )
    name, checked = printed.split()
    assert name == "triton"
    assert int(checked) > 10


def spilled_bytes(source, architecture, folder):
    from triton.backends.compiler import GPUTarget

    compiled = triton.compile(
        triton.compiler.ASTSource(source.compile(), source.parameters), GPUTarget("cuda", architecture, 32)
    )
    (folder / "kernel.cubin").write_bytes(compiled.asm["cubin"])
    tool = next(Path(triton.__file__).parent.rglob("cuobjdump"))
    usage = subprocess.check_output([tool, "-res-usage", folder / "kernel.cubin"], text=True)
    return sum(map(int, re.search(r"STACK:(\d+).*LOCAL:(\d+)", usage).groups()))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_median_compiles_with_no_spills(architecture, tmp_path):
    from torch_hpss.kernels.cuda.median import write

    assert spilled_bytes(write(31, locate=False, short=False), architecture, tmp_path) == 0
    assert spilled_bytes(write(31, locate=True, short=architecture == 80), architecture, tmp_path) == 0


def test_every_layers_formulas_compile_with_no_spills(tmp_path, monkeypatch):
    """The architectures take turns."""
    from torch_hpss.kernels.cuda.formula import write

    formulas, grid = {}, plans.Plan.grid

    def note(plan, outputs):
        formulas[plan.call.name, plan.call.request is not None] = grid(plan, outputs).formula
        return grid(plan, outputs)

    monkeypatch.setattr(plans.Plan, "grid", note)
    plans.plan_for_layouts.cache_clear()
    chain._recorded.cache_clear()
    run_every_layer()
    assert len(formulas) > 45
    for (name, formula), architecture in zip(formulas.items(), itertools.cycle(ARCHITECTURES)):
        assert spilled_bytes(write(formula), architecture, tmp_path) == 0, name


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_on_a_gpu():
    for size in (2, 9, 31, 127):
        assert_medians_agree(size, [(1, 1, 1), (2, 3, 40), (2, 600, 230)], "cuda")
    assert_formulas_agree([(1,), (3, 7), (2, 1, 3, 17, 5), (2, 300, 400)], "cuda")
    assert_gradients_agree([(3, 7), (2, 1, 3, 17, 5), (2, 300, 400)], "cuda")
