import pytest
from helpers import ROOT

from torch_hpss import HPSSError
from torch_hpss.jobs import UsageError
from torch_hpss.runs.config import Config, load_config
from torch_hpss.runs.methods import choose_methods

TEXT = "# 設定\nmethod: median\noptions:\n  power: 1e0\n  kernel_size: [17, 31]\n"
THIRTY = list(range(30))
ALIAS_BOMB = "options:\n  power:\n  - &a0 {x: 1}\n" + "".join(
    f"  - &a{depth + 1} [{', '.join([f'*a{depth}'] * 9)}]\n" for depth in range(10)
)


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
        ("train: {crop_seconds: 100000}", "train.crop_seconds: .* less than or equal to 600"),
        (ALIAS_BOMB, "over 100,000 values, which is the limit"),
        (ALIAS_BOMB.replace("[", "{<<: [").replace("]", "]}"), "over 100,000 values"),
        ("options: &loop {power: *loop}", "over 100,000 values"),
        (
            f"methods: [{{name: median, grid: {dict.fromkeys('abcd', THIRTY)}}}]".replace("'", ""),
            "810,000 points.*10,000",
        ),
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


@pytest.mark.parametrize("flag", ["mask_options", "mask_options.n_iter"])
def test_a_flag_may_not_replace_what_a_grid_varies(flag):
    with pytest.raises(UsageError, match=r"grid over mask_options\.n_iter"):
        chosen({"methods": [{"name": "tfmbss", "grid": {"mask_options.n_iter": [1, 2]}}]}, **{flag: 5})


def test_paths_are_relative_to_the_config(tmp_path):
    (tmp_path / "c.yaml").write_text("weights: w.safetensors")
    assert load_config(tmp_path / "c.yaml").weights == tmp_path / "w.safetensors"
