"""`ds-collage probe -- COMMAND`."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch

from ds_collage.memory import child_job, command_probe, fingerprint, oom_detection


@pytest.fixture
def probed(command, tmp_path):
    """Probes a script that has the number as `n`."""

    def run(script, *flags, words=()):
        python = [sys.executable, "-S", "-c", f"import os, subprocess, sys, time\nn = int(sys.argv[1][2:])\n{script}"]
        flags = "--min", 1, "--max", 20, "--json", "--out", tmp_path / "out", *flags
        status, printed, progress = command("probe", *flags, "--", *python, "n={}", *words)
        return json.loads(printed)["limits"]["command"] if status == 0 else None, progress

    return run


@pytest.mark.parametrize(
    "line",
    [
        "[rank3]: torch.OutOfMemoryError: CUDA out of memory. Tried to allocate 2.00 GiB.",
        "node2: torch.cuda.OutOfMemoryError: Allocation on device",
        "RuntimeError: CUDA error: out of memory",
        "RuntimeError: CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "RuntimeError: cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "RuntimeError: Triton Error [CUDA]: out of memory",
        "[rank0]: Cuda failure 2 'out of memory'",
        "host:12:34 [1] include/alloc.h:103 NCCL WARN Cuda failure 'out of memory'",
        "[rank1]: Failed to CUDA calloc async 608 bytes",
        "RuntimeError: [enforce fail at alloc_cpu.cpp:124] err == 0. DefaultCPUAllocator: can't allocate memory",
        "MemoryError",
        "  what():  std::bad_alloc",
        "slurmstepd: error: Detected 1 oom_kill event in StepId=7.0.",
        "[ERROR] [launch.py:325:sigkill_handler] ['python', 'train.py'] exits with return code = -9",
        "E0101 api.py:874] failed (exitcode: -9) local_rank: 1 (pid: 7) of binary: python",
        "subprocess.CalledProcessError: Command '['python']' died with <Signals.SIGKILL: 9>.",
    ],
)
def test_each_report_of_running_out_of_memory_is_known(line):
    assert oom_detection.reports_out_of_memory(f"step 1\n{line}\nConnection closed by peer\n")


@pytest.mark.parametrize(
    "line",
    [
        "RuntimeError: CUDA error: an illegal memory access was encountered",
        "RuntimeError: CUDA error: CUBLAS_STATUS_EXECUTION_FAILED when calling `cublasGemmEx`",
        "ncclUnhandledCudaError: Call to CUDA function failed.",
        '    if "CUDA out of memory" in str(error):',
        "[rank0]:     except torch.OutOfMemoryError:",
        "UserWarning: lower the batch size if you see CUDA out of memory",
        "  exitcode  : -9 (pid: 8)",  # a rank that torchrun killed after another had failed
        "ValueError: no such dataset: out of memory stories",
    ],
)
def test_other_failures_are_not_taken_for_it(line):
    assert not oom_detection.reports_out_of_memory(line)


@pytest.mark.parametrize(
    "failure", ["raise RuntimeError('CUDA error: out of memory')", "os.kill(os.getpid(), 9)", "sys.exit(137)"]
)
def test_it_finds_the_limit_writes_its_results_and_resumes(probed, tmp_path, failure):
    found, progress = probed(script := f"print('CUDA out of memory, retrying') if n == 10 else 0\nif n > 13: {failure}")
    assert (found["limit"], found["reached_max"], "number 14: out of memory" in progress) == (13, False, True)
    assert {"results.json", "results.txt", "results.png"} <= {path.name for path in (tmp_path / "out").iterdir()}
    found, progress = probed(script)
    assert (found["limit"], "number" in progress, "Reusing the" in progress) == (13, False, True)
    assert "not from a sweep with these settings" in probed(f"{script} ")[1]


def test_another_failure_stops_the_search_with_its_log(probed, tmp_path):
    found, error = probed("raise KeyError('text')")
    assert found is None and "KeyError: 'text'" in error and str(tmp_path / "out" / "trials") in error


def test_words_reach_the_command_as_they_are(probed, tmp_path):
    words = ["$(touch x); `y` *", '{"a": {"b": 1}}', "--local_rank=3", "--", "--json", "$x^2_$"]
    assert probed(f"assert sys.argv[2:] == {words!r}", words=words)[0]["limit"] == 20


def test_an_edited_config_makes_another_sweep(probed, saved):
    config = saved({"collage": False})
    assert probed("", words=[f"--deepspeed={config}"])[0]
    config.write_text('{"collage": true}')
    assert "not from a sweep with these settings" in probed("", words=[f"--deepspeed={config}"])[1]


@pytest.mark.parametrize("edited", ["own.py", "helpers/sizes.py", "settings.yaml", "ds.json"])
@pytest.mark.parametrize("words", [["own.py"], ["-m", "own"]], ids=" ".join)
def test_an_edited_script_or_what_it_uses_gets_new_trials_or_a_refusal(command, tmp_path, monkeypatch, words, edited):
    monkeypatch.chdir(tmp_path)
    Path("helpers").mkdir()
    Path("own.py").write_text("from helpers import sizes\nopen('settings.yaml')")
    Path("helpers/sizes.py").write_text("")
    Path("settings.yaml").write_text("deepspeed: ds.json")
    Path("ds.json").write_text("{}")

    def progress(*flags):
        return command("probe", "--max", 1, *flags, "--", sys.executable, "-S", *words, "{}")[2]

    assert ["number 1: fits" in progress(*flags) for flags in ([], ["--out", "out"], [])] == [True, True, False]
    Path(edited).write_text(Path(edited).read_text() + "\n")
    assert "number 1: fits" in progress() and f"{edited} changed" in progress("--out", "out")


@pytest.mark.parametrize("present", [(), ("PYTORCH_ALLOC_CONF",), fingerprint.ALLOCATOR_VARIABLES])
def test_a_gpus_cap_is_in_whichever_variable_torch_reads(monkeypatch, present):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(total_memory=80))
    monkeypatch.setattr(os, "environ", dict.fromkeys(present, "expandable_segments:True"))
    cap = "per_process_memory_fraction:0.25"
    expected = dict.fromkeys(present, f"expandable_segments:True,{cap}") or {"PYTORCH_CUDA_ALLOC_CONF": cap}
    assert command_probe._gpu_cap(20) == expected


HANGING_RANKS = """
deaf = "import signal, time; signal.signal(15, signal.SIG_IGN); time.sleep(900)"
sleeper = [sys.executable, "-S", "-c", deaf, sys.argv[2]]
subprocess.Popen(sleeper, start_new_session=True)
subprocess.Popen(sleeper, env={key: value for key, value in os.environ.items() if "COLLAGE" not in key})
print("RuntimeError: CUDA error: out of memory")
"""


@pytest.mark.parametrize("launcher", ["time.sleep(900)", "sys.exit(1)"])
def test_all_ranks_of_a_failed_trial_are_ended_and_only_those(probed, tmp_path, monkeypatch, launcher):
    monkeypatch.setattr(child_job, "_SILENCE_AFTER_A_REPORT", 0.5)
    monkeypatch.setattr("ds_collage.memory.process_tree._GRACE_SECONDS", 1)
    with subprocess.Popen([sys.executable, "-S", "-c", "input()", tmp_path], stdin=subprocess.PIPE) as bystander:
        found, _ = probed(HANGING_RANKS + launcher, "--max", 1, words=[tmp_path])
        alive = [p.pid for p in psutil.process_iter(["cmdline"]) if str(tmp_path) in (p.info["cmdline"] or [])]
        bystander.communicate(b"\n")
    assert (found["limit"], alive) == (None, [bystander.pid])


def test_on_a_cpu_each_process_is_held_to_the_cap(probed):
    grow = "import time; kept = b'x' * ({} * 50 << 20); time.sleep(0.2)"
    script = f"subprocess.run([sys.executable, '-S', '-c', {grow.replace('{}', '%d')!r} % n], check=True)"
    found, _ = probed(script, "--gpu-memory", "240MB")
    assert found["limit"] == 4 and 200 << 20 < found["peak_bytes"] < 240 << 20


def test_mistakes_are_named(command, capsys, tmp_path):
    flags = "probe", "--max", 3, "--out", tmp_path / "out"
    assert "has no {}" in command(*flags, "--", "true")[2]
    assert "Cannot start 'no-such-program'" in command(*flags, "--", "no-such-program", "{}")[2]
    with pytest.raises(SystemExit):
        command(*flags, "--zero", 3, "--", "true", "{}")
    assert "--zero is for the built-in loop" in capsys.readouterr().err
