"""What pip installs, used from outside the checkout."""

import json
import shutil
import sys
import zipfile

import pytest

from ds_collage.training.launching import free_port
from support import processes, toy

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


def test_both_wheels_carry_every_source_and_nothing_at_top_level(wheels):
    from_sdist, from_git = (set(zipfile.ZipFile(wheel).namelist()) for wheel in wheels)
    assert from_sdist == from_git
    for folder, pattern in (("op_builder", "csrc/*"), ("configs", "**/*.json")):
        wanted = {f"ds_collage/{path.relative_to(processes.ROOT)}" for path in (processes.ROOT / folder).glob(pattern)}
        assert wanted and wanted <= from_git
    assert {name.partition("/")[0].partition("-")[0] for name in from_git} == {"ds_collage"}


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
