"""What pip installs, used from outside the checkout."""

import json
import pkgutil
import re
import shutil
import sys
import sysconfig
import zipfile

import pytest

from ds_collage.training.launching import free_port
from support import processes, toy

HOOK = {"_ds_collage_autoload.py", "ds_collage_autoload.pth", "ds_collage_autoload.start"}
SCRIPT = """
import argparse, deepspeed, sys, torch
from unittest import mock
mock.patch("deepspeed.comm.torch.build_shm_op", lambda: None).start()  # for CPU inference, and a minute to compile
parser = argparse.ArgumentParser()
parser.add_argument("--local_rank", type=int, required=True)
arguments = deepspeed.add_config_arguments(parser).parse_args()
engine = deepspeed.initialize(arguments, torch.nn.Linear(4, 4))[0]
engine.backward(engine(torch.ones(4, dtype=torch.bfloat16, device=engine.device)).sum())
engine.step()
print("trained", __name__, engine.basic_optimizer.kernel, sys.modules["ds_collage"].__file__)
torch.distributed.destroy_process_group()
"""


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    """One from the sdist and one from a git URL, both built in environments that have no torch."""
    work = tmp_path_factory.mktemp("packaging")
    ignored = shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "build", "dist", "tests")
    source = shutil.copytree(processes.ROOT, work / "source", symlinks=True, ignore=ignored)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
        processes.run("git", *arguments, cwd=source)
    processes.run(sys.executable, "-m", "build", "--outdir", work / "sdist", source)
    processes.run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", work / "git", f"git+{source.as_uri()}")
    return [next((work / origin).glob("*.whl")) for origin in ("sdist", "git")]


@pytest.mark.slow
def test_both_wheels_carry_every_source_and_only_the_hook_at_top_level(wheels):
    from_sdist, from_git = (set(zipfile.ZipFile(wheel).namelist()) for wheel in wheels)
    assert from_sdist == from_git
    for folder, pattern in (("op_builder", "csrc/*"), ("configs", "**/*.json")):
        wanted = {f"ds_collage/{path.relative_to(processes.ROOT)}" for path in (processes.ROOT / folder).glob(pattern)}
        assert wanted and wanted <= from_git
    assert {name.partition("/")[0].partition("-")[0] for name in from_git} == {"ds_collage", *HOOK}


@pytest.fixture
def python(wheels, tmp_path):
    """A new environment with the wheel, which borrows this one's libraries but not its .pth files."""
    processes.run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    (site,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    processes.run(tmp_path / "venv/bin/python", "-m", "pip", "install", "--no-deps", "--ignore-installed", wheels[1])
    return tmp_path / "venv/bin/python", site


JOB = """
import importlib.util, json, sys
assert not {"torch", "ds_collage"} & set(sys.modules) and importlib.util.find_spec("deepspeed")
import deepspeed, hashlib, torch
from unittest import mock
mock.patch("deepspeed.comm.torch.build_shm_op", lambda: None).start()
torch.manual_seed(0)
engine = deepspeed.initialize(model=torch.nn.Linear(64, 64), config=json.loads(sys.argv[1]))[0]
for _ in range(3):
    engine.backward(engine(torch.randn(8, 64).to(engine.device, torch.bfloat16)).square().mean())
    engine.step()
weights = deepspeed.utils.safe_get_full_fp32_param(engine.module.weight).cpu().numpy()
print("trained", type(engine.basic_optimizer).__name__, hashlib.sha256(weights).hexdigest())
torch.distributed.destroy_process_group()
"""


def _start_job(python, config, rank=0, size=1, port=None, **variables):
    place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size, "MASTER_PORT": port or free_port()}
    return processes.start(
        python, "-c", JOB, json.dumps(config), cwd=python.parent, MASTER_ADDR="127.0.0.1", **place, **variables
    )


def _job(python, config, **variables):
    return processes.finish(_start_job(python, config, **variables))


def _trained(output):
    return next(line for line in output.splitlines() if line.startswith("trained"))


@pytest.mark.slow
def test_the_hook_serves_the_key_spares_stock_jobs_and_leaves_with_the_package(python):
    python, site = python
    stock, with_key = toy.config(2, "stock"), {**toy.config(2, "stock"), "collage": {}}
    assert "trained CollageAdamW" in (output := _job(python, with_key)) and "in mode exact" in output
    installed = _job(python, stock)
    assert "ds-collage" not in installed
    assert _trained(_job(python, with_key, DS_COLLAGE_AUTOLOAD=0)) == _trained(installed)

    (site / "ds_collage" / "config" / "rules.py").write_text("half a (")
    assert "SyntaxError" in processes.finish(_start_job(python, with_key), succeeds=False)
    (site / "ds_collage" / "entry" / "patches.py").write_text("half a (")
    assert "ds-collage is broken" in (output := _job(python, stock)) and _trained(output) == _trained(installed)

    processes.run(python, "-m", "pip", "uninstall", "-y", "ds-collage", cwd=site)
    assert not list(site.glob("*ds_collage*"))
    assert _trained(_job(python, stock)) == _trained(installed)


@pytest.mark.slow
def test_a_rank_without_the_hook_stops_the_job(python):
    config, port = {**toy.config(2, "stock"), "collage": {}}, free_port()
    jobs = [_start_job(python[0], config, rank, 2, port, DS_COLLAGE_AUTOLOAD=1 - rank) for rank in range(2)]
    try:
        outputs = [processes.finish(job, 120, succeeds=False) for job in jobs]
    finally:
        if jobs[1].poll() is None:
            processes.kill_tree(jobs[1])
    assert "The ranks disagree: some have not loaded ds-collage" in outputs[0]


@pytest.mark.slow
def test_deepspeeds_launcher_sends_the_variable_to_other_nodes(python, tmp_path):
    for name, body in {"ssh": "true", "pdsh": 'echo "remote: $*"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "hosts").write_text("127.0.0.1 slots=1\n127.0.0.2 slots=1\n")
    launcher = [python[0], shutil.which("deepspeed", path=processes.environment()["PATH"]), "--hostfile", "hosts"]
    path = f"{tmp_path}:{processes.environment()['PATH']}"
    output = processes.run(*launcher, "--master_addr", "127.0.0.1", "a.py", cwd=tmp_path, PATH=path, DS_COLLAGE="light")
    assert "export DS_COLLAGE=light" in output.partition("remote: ")[2]


def test_the_start_up_files_name_one_function_and_run_nothing_else():
    pth, start = (
        [line for line in (processes.ROOT / f"ds_collage_autoload.{kind}").read_text().splitlines() if line[0] != "#"]
        for kind in ("pth", "start")
    )
    assert (pth, start) == (
        ["import _ds_collage_autoload; _ds_collage_autoload.start()"],
        ["_ds_collage_autoload:start"],
    )
    assert callable(pkgutil.resolve_name(start[0]))


def test_this_editable_install_has_the_hook_too(tmp_path):
    code = "import sys, deepspeed; print('loaded', 'ds_collage' in sys.modules)"
    assert "loaded True" in processes.run(sys.executable, "-c", code, cwd=tmp_path)


@pytest.mark.parametrize("arguments", [["--help"], ["train", "--help"], ["plan", "--mode", "exakt"], ["glue"]])
def test_help_and_mistakes_do_not_wait_for_torch(arguments):
    command = sys.executable, "-X", "importtime", "-m", "ds_collage", *arguments
    output = processes.run(*command, succeeds="--help" in arguments)
    assert "usage: ds-collage" in output and not re.search(r"\| +(torch|deepspeed|numpy)$", output, re.MULTILINE)


@pytest.mark.slow
def test_an_unmodified_script_trains_from_the_installed_wheel_under_the_launcher(wheels, tmp_path):
    processes.run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", wheels[0])
    (tmp_path / "my script.py").write_text(SCRIPT)
    (tmp_path / "config.json").write_text(json.dumps(toy.config(2)))
    launcher = ["deepspeed", "--num_accelerators", 1, "--master_port", free_port(), "--module", "ds_collage.run"]
    output = processes.run(
        *launcher, "my script.py", "--deepspeed_config", "config.json", cwd=tmp_path, PYTHONPATH=tmp_path / "site"
    )
    (line,) = (line for line in output.splitlines() if line.startswith("trained"))
    _, name, kernel, origin = line.split(maxsplit=3)
    assert (name, kernel != "torch", origin) == (
        "__main__",
        True,
        str(tmp_path / "site" / "ds_collage" / "__init__.py"),
    )
