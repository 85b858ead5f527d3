"""`qadmm quantize`, from the command line to what other programs open."""

import errno
import os
import shutil
from itertools import chain
from pathlib import Path
from unittest.mock import Mock

import gguf
import huggingface_hub
import psutil
import pytest
import safetensors.torch
import torch
from click.testing import CliRunner
from transformers import AutoModelForCausalLM, AutoTokenizer

import qadmm
from qadmm.cli import main
from qadmm.formats.gguf import mix_size, template_for
from qadmm.formats.packed_file import read
from qadmm.recipes.language import destinations, forecast, job, models
from qadmm.recipes.language.config import read_size
from qadmm.recipes.language.run_folder import RunFolder
from tests import ranks
from tests.commands import RELEASED
from tests.commands import report as report_of
from tests.formats.gguf import converted
from tests.pretrained import language_model, model_folder, sentences
from tests.recipes.language.running import edit, quantize, refusal, run, spy


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("text.txt").write_text("\n".join(sentences(80)))
    model_folder("float", shard="40kB")


def types(path):
    return {tensor.name: tensor.tensor_type.name for tensor in gguf.GGUFReader(path).tensors if len(tensor.shape) > 1}


def distill_and_move_a_norm(model, *args, **kwargs):
    """Far enough to show that the changed model is written, and that the unchanged one is the reference."""
    weights = qadmm.distill(model, *args, **kwargs)
    model.model.norm.weight.data *= 1.1
    return weights


@pytest.mark.filterwarnings("ignore::UserWarning")  # three steps may gain nothing
@pytest.mark.parametrize(
    ("kind", "flags"),
    [("gguf", ["--grid", "q4_0"]), ("compressed-tensors", []), ("qadmm", ["--grid", "binary", "--steps", 3])],
)
def test_the_report_describes_the_model_that_was_written(kind, flags, monkeypatch):
    calls = spy(monkeypatch, job, "Evaluation")
    monkeypatch.setattr(job, "distill", distill_and_move_a_norm)
    report = quantize("--format", kind, "--set", "quantize.quick=false", *flags)
    assert {path.name for path in Path("out").iterdir()} == {"report.json", report["result"]}
    where = {"gguf_file": "model.gguf"} if kind == "gguf" else {"subfolder": "model"}
    opened = AutoModelForCausalLM.from_pretrained("out", **where, dtype=torch.float32)
    tokens = torch.cat([batch["input_ids"] for batch in calls[0].args[2]["your data"]])
    with torch.no_grad():
        wanted, given = (one(tokens, labels=tokens) for one in (AutoModelForCausalLM.from_pretrained("float"), opened))
    pair = [torch.distributions.Categorical(logits=one.logits[:, :-1]) for one in (wanted, given)]
    kl, slack = torch.distributions.kl_divergence(*pair), 10 if report["engine"] == "llama.cpp" else 1
    assert report["kl"] == pytest.approx(kl.mean().item() + report["engine_distance"], rel=0.01 * slack)
    assert slack > 1 or report["kl_99"] == pytest.approx(kl.quantile(0.99).item(), rel=0.02)
    assert report["agreement"] == pytest.approx((pair[0].mode == pair[1].mode).float().mean().item(), abs=0.01 * slack)
    assert report["perplexity"] == pytest.approx(given.loss.exp().item(), rel=1e-3 * slack)
    assert report["float_perplexity"] == pytest.approx(wanted.loss.exp().item(), rel=1e-4)
    assert 0 < report["kl"] < 0.8 * report["rounding"]["kl"]
    assert report["bytes"] < report["source_bytes"] / 2 and report["qadmm_version"] == qadmm.__version__
    assert (report["calibration_tokens"], report["own_tokens"]) == (512, 256)
    assert {"your data", "Python's library", "own text: chat"} <= report["kinds"].keys()
    assert report["kinds"].keys() == report["rounding"]["kinds"].keys() and "Python's library" in report["printed"]
    if "--steps" in flags:
        assert report["distillation"]["end"] != report["distillation"]["start"]
        assert opened.model.norm.weight.mean() > 1.05
    if kind != "gguf":
        assert AutoTokenizer.from_pretrained("out/model").chat_template


def test_rows_that_a_type_does_not_fit_get_the_next_and_are_reported():
    model_folder("wide", intermediate_size=256, tie_word_embeddings=True)
    report = quantize("--grid", "q3_k", model="wide")
    found = types("out/model.gguf")
    assert (found.pop("blk.0.ffn_down.weight"), found.pop("token_embd.weight")) == ("Q3_K", "Q8_0")
    assert set(found.values()) == {"Q4_0"}
    assert "q8_0: model.embed_tokens.weight" in report["printed"] and 0 < report["shares"]["rounded"] < 0.1
    assert "Rows of 64 inputs do not fit q3_k, so 6 weights get q4_0" in report["printed"]
    assert report["fallbacks"][0] == {
        "name": "model.embed_tokens.weight",
        "inputs": 64,
        "asked": "q6_k",
        "used": "q8_0",
    }
    again = quantize("--grid", "q2_k", model="out/model.gguf", out="again")  # and a GGUF file is an input too
    assert types("again/model.gguf")["blk.0.ffn_down.weight"] == "Q2_K" and again["kl"] < again["rounding"]["kl"]


@pytest.mark.parametrize(
    ("family", "kind", "precise"),
    [("mixtral", "gguf", "mlp.gate."), ("qwen3_moe", "compressed-tensors", "mlp.gate."), ("gpt2", "qadmm", "wpe")],
)
def test_only_routers_and_position_tables_stay_float(family, kind, precise):
    report = quantize("--format", kind, model=model_folder("other", family))
    matrices = [name for name, one in language_model(family).named_parameters() if one.dim() > 1]
    floats = [name for name in matrices if name not in report["grids"]]
    assert floats == [one for one in matrices if precise in one or ("embed" in one and kind == "compressed-tensors")]


def test_as_many_batches_as_the_defaults_give():
    """So many are merged before they cross the model."""
    report = quantize("--tokens", 1024, "--set", "data.context=16", "--set", "data.batch_size=1")
    assert report["calibration_tokens"] == 1024 and report["kl"] < report["rounding"]["kl"]


@pytest.mark.parametrize(
    ("data", "flags", "own"), [(None, [], 512), ("text.txt", [], 256), ("text.txt", ["--no-own-text"], 0)]
)
def test_no_window_serves_two_purposes(data, flags, own, monkeypatch):
    scored, calibrated = spy(monkeypatch, job, "Evaluation"), spy(monkeypatch, job, "calibrate")
    trained = spy(monkeypatch, job, "distill", stop=True)
    run("--steps", 4, "--set", "data.batch_size=1", *flags, data=data)
    kinds = scored[0].args[2]
    report, calibration, training, judging = (
        {tuple(row.tolist()) for batch in batches for row in batch["input_ids"]}
        for batches in (
            chain(*kinds.values()),
            calibrated[0].args[1],
            trained[0].args[1],
            trained[0].kwargs["held_out"],
        )
    )
    assert judging and not judging & (calibration | training) and not report & (calibration | training | judging)
    text = Path("text.txt").read_text()
    pieces = AutoTokenizer.from_pretrained("float").batch_decode([row[20:40] for row in calibration])
    assert sum(64 for piece in pieces if piece not in text) == own and len(pieces) == 8
    assert ("your data" in kinds, "own text: prose" in kinds) == (bool(data), bool(own))


@pytest.mark.parametrize("kind", ["gguf", "qadmm"])
def test_a_result_that_is_not_the_quantized_model_is_refused_and_the_work_kept(kind, monkeypatch):
    write = destinations.DESTINATIONS[kind].write

    def write_another_model(self, model, *arguments):
        model.model.norm.weight.data.neg_()
        write(self, model, *arguments)
        model.model.norm.weight.data.neg_()

    with monkeypatch.context() as patch:
        patch.setattr(destinations.DESTINATIONS[kind], "write", write_another_model)
        result = run("--format", kind, "--no-own-text")
    assert result.exit_code == 1 and "differs from the quantized model" in result.stderr.splitlines()[-1]
    assert {path.name for path in Path("out").iterdir()} == {"checkpoint.pt", "checkpoint.layers"}
    monkeypatch.setattr(RunFolder, "add", None)  # nothing is solved again
    assert quantize("--resume", "--format", "qadmm")["engine_distance"] < 0.01


def test_no_file_of_the_result_is_open_when_it_takes_its_place(monkeypatch):
    replace, mapped = Path.replace, []

    def watched(path, target):
        if path.name == "model":
            mapped.append([one.path for one in psutil.Process().memory_maps() if str(path.absolute()) in one.path])
        return replace(path, target)

    if not hasattr(psutil.Process, "memory_maps"):
        pytest.skip("This system does not list mapped files.")
    monkeypatch.setattr(Path, "replace", watched)
    quantize("--format", "compressed-tensors", "--no-own-text")
    assert mapped and not any(mapped)


def test_a_sound_file_is_kept_where_llama_cpp_loses_much_to_outliers():
    model = AutoModelForCausalLM.from_pretrained("float")
    model.model.norm.weight.data[0] *= 200  # no layer reads this channel, but it sets its block's scale
    model.lm_head.weight.data.mul_(5)[:, 0] = 0
    shutil.copytree("float", "outliers", ignore=shutil.ignore_patterns("*.safetensors*"))
    model.save_pretrained("outliers")
    report = quantize("--grid", "q8_0", "--no-own-text", model="outliers")
    assert report["engine"] == "llama.cpp" and report["engine_distance"] > 0.05
    assert report["rounding"]["kl"] == pytest.approx(report["kl"], rel=0.5)  # the baseline suffers from them too
    unopened = quantize("--grid", "q8_0", "--no-own-text", "--no-verify", model="outliers", out="unopened")
    assert unopened["engine"] is None and unopened["kl"] == pytest.approx(report["kl"], rel=0.5)


@pytest.mark.parametrize(
    ("kind", "grid"), [("compressed-tensors", "nvfp4"), ("compressed-tensors", "FP8"), ("gguf", "iq2_s")]
)
def test_codebooks_and_small_floats(kind, grid):
    report = quantize(
        "--format", kind, "--grid", grid, "--no-own-text", model=model_folder("wide", intermediate_size=256)
    )
    assert report["grids"]["model.layers.0.mlp.down_proj.weight"][0] == grid.lower()
    assert report["engine_distance"] < 1e-3 and report["kl"] < report["rounding"]["kl"]


def test_a_template_serves_another_family_and_binds_no_resumed_run(monkeypatch):
    for part in (converted.model("granite"), converted.tokenizer()):
        part.save_pretrained("granite")
    assert "--template" in refusal(model="granite")
    flags = ["--template", converted.template("granite", Path()), "--no-own-text"]
    report = quantize(*flags, model="granite", out="whole")
    assert report["engine_distance"] < 1e-3 and report["kl"] < report["rounding"]["kl"]
    calls = spy(monkeypatch, job, "calibrate", stop=True)
    run(*flags, model="granite")
    run("--resume", "--format", "qadmm", model="granite")
    assert len(calls) == 2


def test_a_resumed_run_is_refused_at_once_a_format_that_cannot_hold_its_grids(monkeypatch):
    calls = spy(monkeypatch, job, "calibrate", stop=True)
    run("--format", "qadmm", "--no-own-text")
    assert "GGUF cannot hold the grid 'int4'" in refusal("--resume", "--format", "gguf") and len(calls) == 1


def test_a_budget_of_bits_and_patterns_in_a_config():
    Path("settings.toml").write_text('format = "qadmm"\n[quantize.grid]\n"*" = "int8"\nlm_head = "float"\n')
    report = quantize("--config", "settings.toml", "--bits", 4.2, "--group-size", 64, "--no-own-text")
    assert 4 < report["bits_per_weight"] <= 4.2 and "lm_head.weight" not in report["grids"]
    assert len({grid for grid, _ in report["grids"].values()}) > 1
    report = quantize("--bits", 5.5, "--overwrite", "--offload", "--no-own-text")
    assert 5 < report["bits_per_weight"] <= 5.5 and not Path("out/model").exists()
    assert quantize("--config", "out/plan.toml", "--no-own-text", out="planned")["grids"] == report["grids"]


@pytest.mark.parametrize("kind", ["gguf", "compressed-tensors", "qadmm"])
def test_a_size_bounds_the_result_itself(kind):
    least = int(refusal("--format", kind, "--size", "1kB").split()[-1].rstrip("."))
    assert "cannot be reached" in refusal("--format", kind, "--size", least - 1)
    report = quantize("--format", kind, "--size", f"{(least + 9000) / 1024} KiB", "--no-own-text")
    written = sum(path.stat().st_size for path in Path("out").glob("model*/**/*" if kind != "gguf" else "*.gguf"))
    assert 0.98 * (least + 9000) < written == report["bytes"] <= least + 9000
    if kind == "compressed-tensors":
        grids = [report["grids"][f"model.layers.0.self_attn.{name}_proj.weight"] for name in "qkv"]
        assert grids[0] == grids[1] == grids[2]
        tensors = safetensors.torch.load_file("out/model/model.safetensors")
        assert all((one > 0).all() for name, one in tensors.items() if name.endswith("weight_scale"))  # for vLLM


def test_a_mix_is_a_size():
    report = quantize("--grid", "Q4_K_M", "--no-own-text")
    template = template_for(AutoModelForCausalLM.from_pretrained("float"), AutoTokenizer.from_pretrained("float"))
    assert 0.98 < report["bytes"] / mix_size(template, "q4_k_m") <= 1 and Path("out/plan.toml").exists()


@pytest.mark.parametrize(
    ("text", "count"), [("4G", 4e9), ("4 GiB", 2**32), ("3500MB", 35e8), (" .5gb", 5e8), ("12", 12), ("1.5Ki", 1536)]
)
def test_sizes(text, count):
    assert read_size(text) == count


@pytest.mark.filterwarnings("ignore::UserWarning")  # two steps may gain nothing
def test_only_scales_train_when_all_weights_would_not_fit(monkeypatch):
    monkeypatch.setattr(forecast, "training_bytes", lambda _, train: 10**15 if train == "all" else 0)
    assert "quantize.train=scales" in refusal("--steps", 2, "--set", "quantize.train=all")
    report = quantize("--steps", 2, "--format", "qadmm", "--no-own-text")
    assert report["distillation"]["train"] == "scales" and "trains only the scales" in report["printed"]


def test_what_is_solved_outlives_a_lack_of_memory_and_a_full_disk(monkeypatch):
    def fail(error):
        return Mock(side_effect=error)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: Mock(free=1000))
        assert "another disk" in refusal()
    monkeypatch.setattr(job, "distill", fail(RuntimeError("DefaultCPUAllocator: can't allocate memory")))
    last = run("--steps", 2, "--no-own-text").stderr.splitlines()[-1]
    assert all(words in last for words in ("Out of memory", "7 solved weights are kept", "--steps 0"))
    monkeypatch.setattr(RunFolder, "add", None)
    with monkeypatch.context() as patch:
        patch.setattr("qadmm.formats.gguf.export_gguf", fail(OSError(errno.ENOSPC, "No space left on device")))
        last = run("--resume", "--steps", 0).stderr.splitlines()[-1]
    assert all(words in last for words in ("model.gguf", "No space left", "7 solved weights are kept"))
    assert quantize("--resume")["distillation"] is None


def _quantize_in(folder):
    os.chdir(folder)
    result = run("--format", "qadmm", "--set", "data.batch_size=2", out="shared")
    return result.exit_code, result.stdout


def test_two_processes_give_the_result_of_one(tmp_path):
    first, second = ranks.run(2, _quantize_in, tmp_path)
    assert (first[0], second) == (0, (0, "")) and "Wrote shared/model" in first[1]
    alone = quantize("--format", "qadmm", "--set", "data.batch_size=2")
    assert report_of("shared")["kl"] == pytest.approx(alone["kl"], rel=0.25) and alone["kl"] < alone["rounding"]["kl"]
    assert {path.name for path in Path("shared").iterdir()} == {"model", "report.json"}


def test_a_killed_run_goes_on_to_the_same_file(monkeypatch):
    model_folder("deep", num_hidden_layers=2, attention_bias=True)
    quantize("--grid", "q4_0", model="deep", out="unbroken")
    biases = [one.data for one in gguf.GGUFReader("unbroken/model.gguf").tensors if one.name.endswith("bias")]
    assert any(bias.any() for bias in biases)  # those of a new model are 0, so these are calibration's corrections
    add, added = RunFolder.add, []

    def add_or_die(folder, name, weight):
        if "layers.1" in name and "killed" not in added:
            added[:] = ["killed"]
            raise KeyboardInterrupt
        added.append(name)
        add(folder, name, weight)

    monkeypatch.setattr(RunFolder, "add", add_or_die)
    assert run("--grid", "q4_0", model="deep").exit_code == 1
    assert "--resume" in refusal(model="deep")
    assert "quantize.grid" in refusal("--resume", "--grid", "q8_0", model="deep")
    assert "another model" in refusal("--resume")
    Path("other.txt").write_text("\n".join(sentences(80, seed=1)))
    assert "another text" in refusal("--resume", "--data", "other.txt", model="deep")
    shutil.copytree("deep", "edited")
    edit("edited/config.json", rms_norm_eps=0.1)
    assert "another config.json" in refusal("--resume", model="edited")
    monkeypatch.setattr("qadmm.recipes.language.tasks.text.sample_windows", None)  # its own text was kept
    assert CliRunner().invoke(main, ["quantize", "--resume", "--out", "out"]).exit_code == 0
    assert len(added) > 7 and not any("layers.0" in name for name in added)
    assert Path("out/model.gguf").read_bytes() == Path("unbroken/model.gguf").read_bytes()
    assert "This run has finished" in run("--resume", model="deep").output


def test_runs_of_the_second_checkpoint_version_go_on(monkeypatch):
    shutil.copytree(RELEASED / "quantize-v2", "old")
    monkeypatch.chdir("old")
    solved = {name: one for file in Path("out/checkpoint.layers").iterdir() for name, one in read(file).weights.items()}
    printed = [CliRunner().invoke(main, ["quantize", "--resume", "--out", out]).output for out in ("out", "finished")]
    assert "Resuming with 4 of 9" in printed[0] and "its own text" not in printed[0]
    written = read("out/model/packed.safetensors").weights
    assert all(torch.equal(written[name].dequantize(), weight.dequantize()) for name, weight in solved.items())
    assert "This run has finished" in printed[1] and "94.4%" in printed[1]


def test_runs_of_the_third_checkpoint_version_go_on(monkeypatch):
    shutil.copytree(RELEASED / "quantize-v3", "old/out")
    shutil.copytree(RELEASED / "quantize-v2/float", "old/float")
    monkeypatch.chdir("old")
    monkeypatch.setattr("qadmm.recipes.language.tasks.text.sample_windows", None)  # its own text was kept
    result = CliRunner().invoke(main, ["quantize", "float", "--resume", "--out", "out"])
    assert result.exit_code == 0 and "Resuming with 4 of 9" in result.output


@pytest.mark.parametrize("family", ["llama", "mixtral"])
def test_an_offloaded_model_gives_the_same_file(family, monkeypatch):
    model_folder("deep", family, num_hidden_layers=2, tie_word_embeddings=True)
    before = Path("deep/model.safetensors").read_bytes()
    whole = quantize(model="deep", out="whole")
    monkeypatch.setattr(models, "room_left", lambda device: 100_000)
    calls = spy(monkeypatch, job, "calibrate")
    report = quantize(model="deep")
    assert report["offloaded"] and not whole["offloaded"]
    assert all(parameter.is_meta for parameter in calls[0].args[0].model.layers.parameters())
    assert Path("out/model.gguf").read_bytes() == Path("whole/model.gguf").read_bytes()
    assert report["kl"] == pytest.approx(whole["kl"], rel=1e-3)
    assert Path("deep/model.safetensors").read_bytes() == before and len(list(Path("out").iterdir())) == 2


def test_the_hub_is_asked_only_with_download(monkeypatch, tmp_path):
    asked = []

    def snapshot_download(name, allow_patterns, ignore_patterns):
        asked.append(name)
        files = [*(path.name for path in Path("float").iterdir()), "modeling.py", "original/params.json"]
        kept = huggingface_hub.utils.filter_repo_objects(
            files, allow_patterns=allow_patterns, ignore_patterns=ignore_patterns
        )
        Path("cache").mkdir()
        for file in kept:
            shutil.copy(Path("float", file), "cache")  # fails for the two that must not be fetched
        return "cache"

    monkeypatch.setattr(huggingface_hub, "snapshot_download", snapshot_download)
    assert "--download" in refusal(model="owner/tiny") and not asked
    assert "no file" in refusal("--download", "--data", "typo.txt", model="owner/tiny") and not asked
    assert quantize("--download", model="owner/tiny")["config"]["model"]["name"] == "owner/tiny"
    assert asked == ["owner/tiny"]
    assert "Cannot download owner/tiny" in refusal("--download", "--overwrite", model="owner/tiny")


def test_code_in_the_folder_never_runs():
    Path("float/custom_generate").mkdir()
    for file in ("float/own.py", "float/custom_generate/generate.py"):
        Path(file).write_text("open('ran', 'w').close()")
    edit("float/config.json", auto_map={"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"})
    edit("float/tokenizer_config.json", auto_map={"AutoTokenizer": ["own.Tokenizer", None]})
    quantize("--format", "qadmm")
    edit("float/config.json", model_type="own")
    assert "never runs" in refusal("--overwrite")
    assert not Path("ran").exists()


def shard():
    return sorted(Path("float").glob("model-*"))[1]


def drop_a_tensor():
    tensors = safetensors.torch.load(shard().read_bytes())
    safetensors.torch.save_file({"other": tensors.popitem()[1], **tensors}, shard())


BAD_INPUT = {
    "no architecture 'lama'": (lambda: edit("float/config.json", model_type="lama"), []),
    "no causal language model": (lambda: edit("float/config.json", model_type="vit"), []),
    "quantized already": (lambda: edit("float/config.json", quantization_config={"quant_method": "awq"}), []),
    "not those that its config gives": (lambda: edit("float/config.json", intermediate_size=32), []),
    "not valid JSON": (lambda: Path("float/config.json").write_text("{"), []),
    "lacks the shard model-00002": (lambda: shard().unlink(), []),
    "truncated": (lambda: shard().write_bytes(shard().read_bytes()[:-9]), []),
    "git lfs pull": (lambda: shard().write_text("version https://git-lfs.github.com/spec/v1"), []),
    "lacks the weights": (drop_a_tensor, []),
    "has no tokenizer": (lambda: Path("float/tokenizer.json").unlink(), []),
    "Cannot load the tokenizer": (lambda: Path("float/tokenizer.json").write_text("{}"), []),
    "is not this model's": (lambda: edit("float/config.json", vocab_size=40), ["--format", "qadmm"]),
    "Too little text": (lambda: Path("text.txt").write_text("the cat\n" + "\n" * 999), []),
    "own format": (lambda: shutil.rmtree("float") or model_folder("float", "gpt2"), ["--format", "compressed-tensors"]),
    "nearest that it can is 'q3_k'": (None, ["--grid", "int3"]),
    "hold is int4-zp": (None, ["--grid", "q4_k", "--format", "compressed-tensors"]),
    "Did you mean 'q4_0'": (None, ["--grid", "q40"]),
    "not both": (None, ["--grid", "q4_0", "--bits", 4]),
    "cannot be met": (None, ["--bits", 1]),
    "Leave out --offload": (None, ["--steps", 5, "--offload", "--set", "quantize.train=all"]),
    "is no size": (None, ["--size", "4 gigs"]),
    "Give fewer --tokens": (None, ["--tokens", 10**11]),
    "--group-size": (None, ["--group-size", 128]),
    "which is an input": (None, ["--out", "float", "--overwrite"]),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_is_refused_in_one_line_before_the_work(message, monkeypatch):
    spoil, arguments = BAD_INPUT[message]
    monkeypatch.setattr(job, "calibrate", None)
    if spoil:
        spoil()
    assert message in refusal(*arguments)
    assert not Path("out").exists()
