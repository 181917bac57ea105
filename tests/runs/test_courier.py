"""The jobs' way to a GPU and back. The CPU stands in for it, with streams that only note what they are asked."""

import threading
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from helpers import read, song, two_microphones, write, write_song

import torch_hpss
from torch_hpss import MedianHPSS, jobs
from torch_hpss.evaluation import bss_eval
from torch_hpss.jobs import separation as job
from torch_hpss.runs import courier, devices

CPU = torch.device("cpu")


@pytest.fixture
def gpu(monkeypatch):
    """`log` has what was queued on each stream. Results are fetched only while `has_finished` is set."""
    state, names = SimpleNamespace(log=[], has_finished=threading.Event()), ["up", "down"]
    current = threading.local()

    def note(what):
        state.log.append(f"{getattr(current, 'name', 'work')}: {what}")

    class Stream:
        def __init__(self, device=None):
            self.name = names[0] if device else "work"
            if device:
                names.reverse()

        def wait_stream(self, other):
            state.log.append(f"{self.name}: waits for {other.name}")

        def record_event(self):
            return f"the end of {self.name}"

        def wait_event(self, event):
            state.log.append(f"{self.name}: waits for {event}")
            assert state.has_finished.wait(60)

    @contextmanager
    def on(stream):
        current.name = stream.name
        yield
        current.name = "work"

    cuda = SimpleNamespace(Stream=Stream, stream=on, current_stream=lambda _: Stream())
    monkeypatch.setattr(courier, "torch", SimpleNamespace(cuda=cuda))
    monkeypatch.setattr(courier, "link_for", courier.Link)
    monkeypatch.setattr(courier, "to_device", lambda x, _: note("copy in") or x.clone())
    monkeypatch.setattr(courier, "pinned_like", lambda x: note("copy out") or torch.empty_like(x))
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda _, stream: note(f"held for {stream.name}"))
    state.has_finished.set()
    return state


@pytest.mark.parametrize(("options", "copies"), [({}, 1), ({"margin": 2.0}, 2), ({"margin": 2.0, "residual": True}, 2)])
def test_each_copy_has_its_own_stream_and_a_remainder_stays_behind(gpu, options, copies):
    layer, x = MedianHPSS(**options), 37 * song()[None]
    parts = courier.Courier(CPU).run(layer, x, slice(100, 9000)).open()
    assert torch.equal(torch.stack(parts), torch.stack(layer(x))[..., 100:9000])
    start = ["up: copy in", "work: waits for up", "work: held for work", "down: waits for the end of work"]
    assert gpu.log == start + ["down: copy out"] * copies


def test_work_is_queued_while_earlier_parts_are_under_way_but_only_so_far_ahead(gpu):
    gpu.has_finished.clear()
    carrier, started, third_has_started = courier.Courier(CPU), [], threading.Event()

    def work(x):
        started.append(gpu.has_finished.is_set())
        return x / 2, x / 2

    parcels = [carrier.run(work, torch.ones(1, 9)) for _ in range(2)]
    third = threading.Thread(target=lambda: (carrier.run(work, torch.ones(1, 9)), third_has_started.set()))
    third.start()
    assert not third_has_started.wait(0.1)
    gpu.has_finished.set()
    third.join()
    assert started == [False, False, True]
    assert all(torch.stack(parcel.open()).unique().tolist() == [0.5] for parcel in parcels)


@pytest.mark.usefixtures("gpu")
def test_work_that_fails_leaves_its_room_to_the_next():
    carrier = courier.Courier(CPU)
    for _ in range(3):
        with pytest.raises(ZeroDivisionError):
            carrier.run(lambda _: 1 / 0, torch.ones(1, 9))
    assert len(carrier.run(lambda x: (x, x), torch.ones(1, 9)).open()) == 2


@pytest.mark.parametrize("method", ["median", "two-stage", "streaming", "auxiva"])
def test_separate_writes_the_same_stems_through_it(tmp_path, monkeypatch, request, method):
    monkeypatch.setattr(job, "LONG_SAMPLES", 20000)
    monkeypatch.setattr(job, "_CHUNK_SAMPLES", {"other": 16000})
    monkeypatch.setattr(job, "_WRITTEN_AT_ONCE", 3000)
    for name, seconds in {"long": 4.0, "short": 1.0, "shorter": 0.9}.items():
        write(tmp_path / f"in/{name}.wav", two_microphones(seconds).sum(0))
    options = {"n_iter": 2} if method == "auxiva" else {}
    jobs.separate(tmp_path / "in", tmp_path / "plain", method=method, options=options)
    log = request.getfixturevalue("gpu").log
    assert jobs.separate(tmp_path / "in", tmp_path / "carried", method=method, options=options).done == 3
    assert "down: copy out" in log
    for path in (tmp_path / "plain").glob("*/*.wav"):
        assert torch.equal(read(tmp_path / "carried" / path.relative_to(tmp_path / "plain")), read(path))


@pytest.mark.usefixtures("gpu")
def test_a_models_nan_fails_its_own_file_alone_when_it_comes_back(tmp_path, monkeypatch):
    write(tmp_path / "in/good.wav", song(0.5))
    write(tmp_path / "in/bad.wav", song(0.5).abs() + 0.01)
    model = torch_hpss.wrap(lambda x: (x / 2, x / 2 + x.amin(-1, keepdim=True).neg().log() * 0), sample_rate=8000)
    refuse = type(model).refuse_nan

    def in_writers_alone(*given):
        if threading.current_thread() is not threading.main_thread():
            refuse(*given)

    monkeypatch.setattr(type(model), "refuse_nan", in_writers_alone)
    outcome = jobs.separate(tmp_path / "in", tmp_path / "out", method=model)
    assert (outcome.done, ["bad.wav" in line and "gave NaN" in line for line in outcome.failures]) == (1, [True])


def test_scores_are_computed_on_the_device_or_on_the_cpu_if_it_is_full():
    capacity, seen = devices.Capacity(torch.device("meta"), print), []

    def score(x, stems, error):
        seen.append((x.device.type, stems["drums"].device.type))
        if x.is_meta and error:
            raise error
        return torch.ones(1)

    arguments = torch.ones(2), {"drums": torch.ones(2)}
    for error in (None, torch.OutOfMemoryError()):
        assert capacity.aside(score, *arguments, error) == 1
    assert seen == [("meta", "meta"), ("meta", "meta"), ("cpu", "cpu")]
    with pytest.raises(ZeroDivisionError):
        capacity.aside(score, *arguments, ZeroDivisionError())


def test_evaluate_scores_all_on_the_device_and_loses_nothing_when_that_runs_out(tmp_path, monkeypatch, request):
    def scores(name):
        outcome = jobs.evaluate(tmp_path / "song", tmp_path / name, methods="filter", bss_eval=True)
        return {label: row["scores"] for label, row in outcome.summary["methods"].items()}

    def aside(_, function, *arguments):
        """As if the device ran out of memory at the last transform of `Correlations.add`."""
        sent.add(function.__name__)
        if function.__name__ == "add":
            with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
                patch.setattr(bss_eval, "_by_frequency", refuse)
                function(*arguments)
        return function(*arguments)

    def refuse(*_):
        raise torch.OutOfMemoryError

    write_song(tmp_path / "song", 4.0)
    monkeypatch.setattr("torch_hpss.jobs.evaluation.trials.BLOCK_SAMPLES", {"other": 8000})
    expected, sent = scores("plain"), set()
    request.getfixturevalue("gpu")
    monkeypatch.setattr(devices.Capacity, "aside", aside)
    assert scores("carried") == expected
    assert sent == {"ideal_mask", "_energies_of", "products", "add", "_ratios_of"}
