"""The parts of launch/gpu_report.sh. Each is a few steps, and each step runs the commands that a user would."""

PARTS = {
    "correctness": "`doctor`'s checks, and compute-sanitizer on the kernels",
    "kernel": "The kernel in each mode, against a copy on the device",
    "optimizer": "`optimizer.step()` beside every peer",
    "engine": "`engine.step()` and whole iterations beside stock DeepSpeed",
    "llama": "Llama-3.1-8B from random weights: its speed, and its peak beside the plan",
    "trl": "Unedited TRL, with the config key and with the variable",
    "tests": "The tests of the optimizers and of ZeRO that use the device",
    "more-tests": "The other tests that use the device",
    "limits": "The largest model that fits, in each mode",
    "offload": "The same with the optimizer's state on the host",
    "pretraining": "Pretraining beside stock DeepSpeed",
    "muon": "Muon beside stock DeepSpeed's",
}
