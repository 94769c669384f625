import itertools
import json

import pytest

from ds_collage.memory import workload

_TRACES = {}


@pytest.fixture(autouse=True)
def cached_traces(monkeypatch):
    """Many cases plan the same model at the same size, and tracing it is most of their time."""
    trace = workload.Part._trace

    def cached(part, *size):
        training = {**vars(part._training), "config": part._training.config.to_json_string()}
        key = repr((training, part._training.config._attn_implementation, part._shape, size))
        if key not in _TRACES:
            timeline = trace(part, *size)
            if part.caveats:  # which only a real attempt leaves behind
                return timeline
            _TRACES[key] = timeline
        return _TRACES[key]

    monkeypatch.setattr(workload.Part, "_trace", cached)


@pytest.fixture
def saved(tmp_path):
    """Writes a config into a new file."""
    numbers = itertools.count()

    def write(settings):
        (path := tmp_path / f"config {next(numbers)}.json").write_text(json.dumps(settings))
        return path

    return write


@pytest.fixture
def planned(command):
    def run(*flags):
        status, out, error = command("plan", *flags, "--json")
        assert status == 0, error
        return json.loads(out)

    return run
