import pytest
from helpers import ROOT

from torch_hpss import HPSSError
from torch_hpss.runs.config import Config, load_config
from torch_hpss.runs.methods import choose_methods

TEXT = "# 設定\nmethod: median\noptions:\n  power: 1e0\n  kernel_size: [17, 31]\n"


def chosen(config, *names, **options):
    return {m.label: m.options for m in choose_methods(load_config(config), names, options, None)}


@pytest.mark.parametrize("path", sorted((ROOT / "configs").iterdir()), ids=lambda path: path.name)
def test_each_shipped_config_builds_its_layers(path):
    assert chosen(path)


def test_the_training_config_shows_the_defaults():
    assert load_config(ROOT / "configs/train.yaml") == Config()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_editors_file_loads(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert chosen(tmp_path / "c.yaml") == {"median": {"power": 1.0, "kernel_size": [17, 31]}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("metod: median", "c.yaml: unknown key 'metod'. Did you mean 'method'"),
        ("evaluate: {room: {spaceing: 1}}", "evaluate.room: unknown key 'spaceing'. Did you mean 'spacing'"),
        ("method: median\noptions: {powr: 1}", "Did you mean 'power'"),
        ("method: tfmbss\noptions: {whiten: maybe}", "whiten must be true or false"),
        ("method: tfmbss\noptions: {mask_options: 3}", "mask_options must be"),
        ("train: {steps: many}", "train.steps: .*'many'"),
        ("method: a\nmethod: b", "line 2: the key 'method' is given twice"),
        ("method: [", "not valid YAML"),
        ("- median", "key: value"),
        ("version: 2\nnew_key: 1", "version 2"),
        ("method: median\nmethods: [music]", "not both"),
        ("# caf\xe9", "line 1 is not valid UTF-8"),
    ],
)
def test_mistakes_are_named(tmp_path, text, cause):
    (tmp_path / "c.yaml").write_bytes(text.encode("latin-1"))
    with pytest.raises(HPSSError, match=cause):
        chosen(tmp_path / "c.yaml")


def test_flags_win_over_a_config():
    config = {"method": "median", "options": {"power": 1, "margin": 2}}
    assert chosen(config, power=3) == {"median": {"power": 3, "margin": 2}}
    assert chosen(config, "median", "music") == {"median": config["options"], "music": {}}
    assert chosen({"options": {"power": 1}}, "filter", "music") == {"filter": {"power": 1}, "music": {"power": 1}}


def test_paths_are_relative_to_the_config(tmp_path):
    (tmp_path / "c.yaml").write_text("weights: w.safetensors")
    assert load_config(tmp_path / "c.yaml").weights == tmp_path / "w.safetensors"
