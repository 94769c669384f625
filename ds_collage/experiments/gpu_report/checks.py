"""The steps that build the ops, and those that show that they are right."""

import ast
import functools
import importlib.util
import shutil
from pathlib import Path
from xml.etree import ElementTree

from torch.utils import cpp_extension

from ds_collage.experiments.gpu_report.steps import FAILED, SKIPPED, Attempt, Ended, Setting, Step, Steps
from ds_collage.op_builder import stock, toolkit

_MAIN_TESTS = ("optim", "storage", "zero")
_BUILD_KERNEL = "from ds_collage.op_builder.{} import Collage{}Builder as Builder; Builder().load()"
_NO_CASE_WAS_SELECTED = 5  # pytest's exit status


def _build_kernel(device: str, attempt: Attempt) -> None:
    attempt.run("python", "-c", _BUILD_KERNEL.format(device, device.upper()))


def _build_stock_op(name: str, attempt: Attempt) -> None:
    if (output := attempt.run("python", *stock.build_command(name)[1:], check=False)).status:
        attempt.show_end_of(output.log)
        raise Ended(SKIPPED, f"DeepSpeed's {name} did not build, so the baselines run on torch's fused AdamW.")


def builds(setting: Setting) -> Steps:
    """Compiles all that the parts need side by side, so that no step spends its time on that."""
    devices = ["cuda", "cpu"] if setting.on_gpu else ["cpu"]
    steps = [Step(f"{device} kernel", functools.partial(_build_kernel, device)) for device in devices]
    for name in (stock.FUSED_ADAM, stock.CPU_ADAM) if setting.on_gpu else ():
        steps.append(Step(name, functools.partial(_build_stock_op, name)))
    return Steps(steps, side_by_side=True)


def nvidia_tool(name: str, setting: Setting) -> str:
    """Returns a tool of the CUDA toolkit, or skips the step."""
    if not setting.on_gpu:
        raise Ended(SKIPPED, f"{name} needs an NVIDIA GPU.")
    toolkit.problem()  # which corrects CUDA_HOME
    if not (path := shutil.which(name) or shutil.which(name, path=f"{cpp_extension.CUDA_HOME}/bin")):
        raise Ended(SKIPPED, f"{name} was not found. It comes with the CUDA toolkit.")
    return path


def _doctor(check: str, attempt: Attempt) -> None:
    attempt.record.data, _ = attempt.run_for_json("ds-collage", "doctor", "--only", check, "--report", f"{check}.md")
    findings = attempt.record.data["findings"]
    if check != "kernel":  # each describes the machine first, and once is enough
        findings = findings[[finding["subject"] for finding in findings].index("DeepSpeed hooks") + 1 :]
    attempt.record.text = "\n".join(f"{finding['subject']:<23} {finding['text']}" for finding in findings)
    if failed := [finding["subject"] for finding in attempt.record.data["findings"] if not finding["healthy"]]:
        raise Ended(FAILED, f"These checks failed: {'; '.join(failed)}.")


def _sanitize(tool: str, attempt: Attempt) -> None:
    log = Path(f"{tool}.txt")
    words = [nvidia_tool("compute-sanitizer", attempt.setting), "--tool", tool, "--log-file", log]
    words += ["--error-exitcode", "1", "--launch-timeout", "0", "--target-processes", "application-only"]
    # initcheck must see torch's writes too.
    words += [] if tool == "initcheck" else ["--kernel-name", "kns=collage"]
    words += ["ds-collage", "doctor", "--only", "kernel", "--report", f"{tool}.md"]
    # torch's cache would hide the ends of each tensor's memory.
    output = attempt.run(*words, check=False, PYTORCH_NO_CUDA_MEMORY_CACHING="1")
    attempt.show_end_of(log.read_text(errors="replace") if log.exists() else "")
    attempt.check(output)


def correctness(setting: Setting) -> Steps:
    steps = [Step(f"doctor, {check}", functools.partial(_doctor, check)) for check in setting.sizes.doctor_checks]
    for tool in ("memcheck", "initcheck", "racecheck"):
        steps.append(Step(f"compute-sanitizer, {tool}", functools.partial(_sanitize, tool)))
    return Steps(steps, side_by_side=True)


def _takes_a_device(path: Path) -> bool:
    arguments = {node.arg for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.arg)}
    return bool(arguments & {"device", "ranks"})


def _run_tests(path: Path, attempt: Attempt) -> None:
    if missing := [name for name in ("pytest", "hypothesis") if not importlib.util.find_spec(name)]:
        raise Ended(SKIPPED, f"The tests need {' and '.join(missing)}, from ds-collage's extra `test`.")
    results = Path(f"{path.parent.name}-{path.stem}.xml")
    words = ["python", "-m", "pytest", path, "-m", "gpu and not slow", "-q", "--tb=short", "-p", "no:cacheprovider"]
    words += [f"--junitxml={results}", f"--basetemp={results.stem}"]
    output = attempt.run(*words, *([] if attempt.setting.on_gpu else ["--simulated-gpu"]), check=False)
    if results.exists():
        cases = list(ElementTree.parse(results).iter("testcase"))
        problems = [(case, problem) for case in cases for problem in case if problem.tag in ("failure", "error")]
        failed = {case.attrib["name"]: problem.get("message", "") for case, problem in problems}
        skipped = sum(case.find("skipped") is not None for case in cases)
        attempt.record.data = {"passed": len(cases) - len(failed) - skipped, "failed": len(failed), "skipped": skipped}
        row = [f"{path.parent.name}/{path.name}", *map(str, attempt.record.data.values())]
        attempt.record.tables += [[["File", *attempt.record.data], row]] if cases else []
        if failed:
            # A rank's failure is a whole traceback, which ends with the error.
            attempt.show_end_of("\n".join(f"{name}: {''.join(why.splitlines()[-1:])}" for name, why in failed.items()))
            raise Ended(FAILED, f"{len(failed)} of its {len(cases)} cases failed.")
    if output.status != _NO_CASE_WAS_SELECTED:
        attempt.check(output)


def tests(setting: Setting, main: bool) -> Steps:
    """Returns a step for each file, so that a second call repeats only those that failed or did not finish."""
    paths = sorted(path for pattern in setting.sizes.test_files for path in setting.tests.glob(pattern))
    steps = [
        Step(f"{path.parent.name}/{path.name}", functools.partial(_run_tests, path))
        for path in paths
        if (path.parent.name in _MAIN_TESTS) == main and _takes_a_device(path)
    ]
    return Steps(steps, side_by_side=True)
