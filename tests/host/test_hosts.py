"""The examples, each against its real host; and what shows only in a process of its own."""

import os
import subprocess
import sys
import textwrap

import pytest
from helpers import ROOT, free_port

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs fork, prctl or /proc")


def run(*arguments, cwd, **environment):
    """Python on two threads, as a user has it, and with no way to a hub. It must end well, and soon."""
    settings = {"OMP_NUM_THREADS": "2", "HF_HUB_OFFLINE": "1", "HF_HOME": str(cwd), "GLOO_SOCKET_IFNAME": "lo"}
    environment = (
        os.environ | settings | {"OMP_WAIT_POLICY": "passive", "PYTHONPATH": str(ROOT / "tests")} | environment
    )
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def script(folder, text, **environment):
    (folder / "script.py").write_text(textwrap.dedent(text))
    return run("script.py", cwd=folder, **environment)


@linux_only
@pytest.mark.parametrize(
    ("name", "lines"), [("with_lightning", 1), ("with_transformers", 1), ("distributed", 4), ("preprocessing", 3)]
)
def test_an_example_passes_its_own_checks_with_no_warning_of_ours(tmp_path, name, lines):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    launcher = [*torchrun, f"--master-port={free_port()}"] if name == "distributed" else []
    done = run(*launcher, ROOT / f"examples/{name}.py", cwd=tmp_path)
    assert done.stdout.count("power is now") + done.stdout.count(": 4 clips") == lines
    assert not any(words in done.stderr for words in ("overwritten", "sample_rate", "no fused kernels"))


@linux_only
def test_every_layer_works_after_a_fork_a_spawn_and_the_main_threads_end(tmp_path):
    done = script(
        tmp_path,
        """
        import multiprocessing, threading
        from concurrent.futures import ProcessPoolExecutor
        import joblib, numpy, torch, torch_hpss
        from layers import SUBJECTS, music, outputs, subject

        def work(layer):
            torch.ones(2**20).exp()  # the child's own use of torch must not hang either
            return outputs(layer, music()).numpy()

        def check(results):
            for name, result, wanted in zip(SUBJECTS, results, expected, strict=True):
                numpy.testing.assert_allclose(result, wanted, atol=1e-3 * abs(wanted).max(), err_msg=name)
            print("ok")

        def later():
            threading.main_thread().join()
            assert torch_hpss.DrumDetector(sample_rate=11025)(song.mixture)["kick"].times.numel()
            assert torch_hpss.jobs.separate("song.wav", "stems").done == 1
            check(work(subject(name)) for name in SUBJECTS)

        if __name__ == "__main__":
            fork, y = multiprocessing.get_context("fork"), numpy.ones(200_000, "float32")
            torch_hpss.librosa.effects.hpss(y)
            with fork.Pool(2) as pool:
                assert len(pool.map_async(torch_hpss.librosa.effects.hpss, [y, y]).get(60)) == 2
            layers = [subject(name) for name in SUBJECTS]
            expected = [work(layer) for layer in layers]
            with ProcessPoolExecutor(1, fork) as pool:
                check(pool.map(work, layers))
            check(joblib.Parallel(2, backend=fork)(map(joblib.delayed(work), layers)))
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                check(pool.map(work, layers))
            assert torch.get_num_threads() == 2
            song = torch_hpss.jobs.demo_song(11025, 2.0)
            torch_hpss.save("song.wav", song.mixture, 11025)
            threading.Thread(target=later).start()
        """,
    )
    assert done.stdout.split() == ["ok"] * 4, done.stderr


@linux_only
def test_importing_changes_nothing_and_a_first_call_in_a_forked_child_does_not_hang(tmp_path):
    text = """
        import gc, logging, multiprocessing, os, random, re, signal, sys, threading, warnings
        import numpy, torch

        def state():
            return (
                dict(os.environ), list(warnings.filters), list(logging.root.handlers), list(sys.meta_path),
                signal.getsignal(signal.SIGINT), sys.excepthook, gc.get_threshold(), threading.active_count(),
                random.getstate(), numpy.random.get_state()[1].tolist(), torch.get_rng_state().tolist(),
                torch.get_num_threads(), torch.get_default_dtype(), torch.get_float32_matmul_precision(),
                torch.is_grad_enabled(), torch.cuda.is_initialized(), sorted(os.listdir()),
            )

        def megabytes_kept():
            def resident():
                return int(re.search(r"VmRSS:\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
            before, large, small = resident(), [], []
            for _ in range(30):
                large.append(numpy.ones(10**7, "uint8"))
                small.append(numpy.ones(10**5, "uint8"))
            large.clear()
            return round(resident() - before)

        def separate():
            return torch_hpss.librosa.effects.harmonic(numpy.ones(200_000, "float32")).shape

        def in_a_child(function):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return pool.apply_async(function).get(60)

        def kept_after_a_call():
            torch_hpss.MedianHPSS(n_fft=64)(torch.ones(99))
            return megabytes_kept()

        before = state()
        import torch_hpss
        assert state() == before
        assert in_a_child(torch.get_num_threads) == 2
        assert in_a_child(megabytes_kept) < 30
        assert in_a_child(kept_after_a_call) > 200
        os.environ["TORCH_HPSS_KEEP_HEAP"] = "0"
        assert in_a_child(kept_after_a_call) < 30
        torch.ones(2**20).exp()
        print(in_a_child(separate))
        """
    assert "200000" in script(tmp_path, text).stdout


@linux_only
def test_where_executable_memory_is_forbidden_there_is_one_warning_and_the_same_result(tmp_path):
    text = """
        import ctypes, warnings, torch, torch_hpss
        from helpers import RATE, assert_near, song
        if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):
            raise SystemExit(print("unsupported"))
        torch_hpss.save("song.wav", song(), RATE)
        torch_hpss.load("song.wav", 11025)
        layers = [torch_hpss.create(name, sample_rate=RATE) for name in ("median", "neural", "learned", "streaming")]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = [layer(song()).harmonic.detach() for layer in layers]
        for layer, result in zip(layers, results):
            assert_near(result, layer(song().double()).harmonic.detach())
        print(torch_hpss.kernels_in_use(), *(warning.message for warning in caught), sep="\\n")
        """
    lines = script(tmp_path, text).stdout.splitlines()
    if lines == ["unsupported"]:
        pytest.skip("this kernel cannot forbid executable memory")
    assert (lines[0], len(lines), "executable memory" in lines[1]) == ("tensor", 2, True)
