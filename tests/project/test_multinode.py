"""Two nodes through the scripts in launch/: on loopback, and in network namespaces where the machine allows."""

import json
import os
import shutil
import subprocess
import time

import pytest

from ds_collage.training.launching import free_port
from support import processes
from support.ranks import Ranks
from support.runs import train

STEPS = 40
LAUNCH = processes.ROOT / "launch"
ON_CPU = {"CUDA_VISIBLE_DEVICES": "", "DS_ACCELERATOR": "cpu", "OMP_NUM_THREADS": 1}


@pytest.fixture
def folder(tmp_path):
    path = tmp_path / "a folder's $HOME; name"
    path.mkdir()
    return path


def job(english):
    options = ["--steps", STEPS, "--seq-len", 32, "--micro-batch", 2, "--lr", 2e-3, "--eval-sequences", 8]
    return ["-m", "ds_collage", "train", "--text", english, *options, "--report", "the report.json"]


@pytest.fixture(scope="module")
def one_node(english):
    """In new processes: earlier cases, the Trainer's above all, change how a process rounds its matrix products."""
    new = Ranks(2)
    report = new.run(train, english, steps=STEPS)[0]
    new.kill()
    return report["losses"]


def losses(folder):
    return json.loads((folder / "the report.json").read_text())["losses"]


@pytest.mark.slow
def test_over_ssh_with_awkward_paths_the_loss_equals_one_nodes(english, folder, one_node, tmp_path):
    """This `ssh` does what the real one does with its command: it hands it to a shell, in another folder."""
    (tmp_path / "ssh").write_text('#!/bin/sh\nwhile [ "$1" != -- ]; do shift; done\ncd / && exec bash -c "$3"\n')
    (tmp_path / "ssh").chmod(0o755)
    (folder / "my hosts").write_text("# two nodes\n127.0.0.1 slots=1\n127.0.0.2 slots=1\n")
    path = f"{tmp_path}{os.pathsep}{processes.environment()['PATH']}"
    settings = {"cwd": folder, "PATH": path, "MASTER_PORT": free_port(), **ON_CPU}
    processes.run("bash", LAUNCH / "multinode.sh", "my hosts", *job(english), **settings)
    assert losses(folder) == one_node


@pytest.fixture
def two_nodes():
    """For each node: its address, and the words that start a command on it."""
    names = [f"collage{os.getpid()}{side}" for side in "ab"]
    steps = [f"netns add {name}" for name in names]
    steps.append(f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}")
    for number, name in enumerate(names, 1):
        steps += [
            f"-n {name} addr add 10.77.0.{number}/24 dev wire",
            *(f"-n {name} link set {link} up" for link in ("wire", "lo")),
        ]
    if shutil.which("ip") and all(
        subprocess.run(["ip", *step.split()], capture_output=True).returncode == 0 for step in steps
    ):
        print("The nodes are network namespaces.")
        yield [
            (f"10.77.0.{n}", ["ip", "netns", "exec", name, "env", "GLOO_SOCKET_IFNAME=wire"])
            for n, name in enumerate(names, 1)
        ]
    else:
        print("The nodes are on loopback.")
        yield [("127.0.0.1", []), ("127.0.0.2", [])]
    for name in names if shutil.which("ip") else []:
        subprocess.run(["ip", "netns", "delete", name], capture_output=True)


@pytest.mark.slow
def test_a_killed_node_ends_the_job_and_it_resumes_to_the_same_loss(english, folder, one_node, two_nodes):
    (folder / "hosts").write_text("".join(f"{address} slots=1\n" for address, _ in two_nodes))

    def start():
        line, port = ["hosts", *job(english), "--out", "saved run", "--save-every", 5, "--resume"], free_port()
        return [
            processes.start(
                *enter,
                "bash",
                LAUNCH / "multinode.sh",
                "--node-rank",
                rank,
                *line,
                cwd=folder,
                MASTER_PORT=port,
                **ON_CPU,
            )
            for rank, (_, enter) in enumerate(two_nodes)
        ]

    nodes, deadline = start(), time.monotonic() + processes.TIMEOUT
    try:
        while (
            not (folder / "saved run" / "latest").exists() and nodes[0].poll() is None and time.monotonic() < deadline
        ):
            time.sleep(0.01)
        processes.kill_tree(nodes[1])
        output = processes.finish(nodes[0], timeout=60, succeeds=False)
        assert (folder / "saved run" / "latest").exists(), output
        saved = int((folder / "saved run" / "latest").read_text().removeprefix("global_step"))
        nodes[1].communicate()
        nodes = start()
        for node in nodes:
            processes.finish(node)
    finally:
        for node in nodes:
            if node.poll() is None:
                processes.kill_tree(node)
    assert 0 < saved < STEPS
    assert losses(folder) == getattr(one_node, "expected", one_node)[saved:]


def test_settings_reach_every_node_and_secrets_only_when_listed(folder, tmp_path):
    for name, body in {"ssh": 'while [ "$1" != -- ]; do shift; done; env -i bash -c "$3"', "deepspeed": "env"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (folder / "hosts").write_text("one slots=1\ntwo slots=1\n")
    (tmp_path / ".deepspeed_env").write_text("AT_HOME=1\nBOTH=home\n")
    (folder / ".deepspeed_env").write_bytes(b'# a remark\r\n\r\nBOTH=here\r\nMY_TOKEN="a $(b) = c"')
    names = "PYTORCH_CUDA_ALLOC_CONF FI_PROVIDER UCX_TLS CC CXX CUDA_DEVICE_MAX_CONNECTIONS TOKENIZERS_PARALLELISM"
    passed, held = dict.fromkeys(names.split(), "a:b c"), dict.fromkeys(["HF_TOKEN", "WANDB_API_KEY"], "hidden")
    settings = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "HOME": tmp_path, **passed, **held}
    output = processes.run("bash", LAUNCH / "multinode.sh", "hosts", "train.py", cwd=folder, **settings)
    for name, value in (passed | {"AT_HOME": 1, "BOTH": "here", "MY_TOKEN": "a $(b) = c"}).items():
        assert output.splitlines().count(f"{name}={value}") == 2, name
    assert "hidden" not in output and "HF_TOKEN looks secret" in output


@pytest.mark.parametrize(("asked", "slots"), [("", 8), ("4", 4), ("a100:2,v100:1", 3)])
def test_the_slurm_script_gives_each_node_its_launcher_command(folder, tmp_path, asked, slots):
    stand_ins = {
        "scontrol": "printf 'n1\\nn2\\n'",
        "srun": 'shift; for node in 0 1; do SLURM_NODEID=$node "$@"; done',
        "deepspeed": 'printf "%s|" "$@"; cat "$4"',
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {"SLURM_JOB_NODELIST": "n[1-2]", "SLURM_JOB_ID": 7, "SLURM_GPUS_ON_NODE": 8, "SLURM_GPUS_PER_NODE": asked}
    path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    output = processes.run("bash", LAUNCH / "slurm.sh", "my train.py", "$x y", cwd=folder, PATH=path, **slurm)
    meeting = f"--hostfile|{folder}/.hostfile-7|--no_ssh|--master_addr|n1|--master_port|29500"
    rest = f"--module|ds_collage.run|my train.py|$x y|n1 slots={slots}\nn2 slots={slots}\n"
    assert output == "".join(f"--node_rank|{node}|{meeting}|{rest}" for node in (0, 1))
    assert not list(folder.iterdir())


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="needs shellcheck")
def test_the_scripts_pass_shellcheck():
    assert processes.run("shellcheck", "-x", *LAUNCH.glob("*.sh"), cwd=processes.ROOT) == ""
