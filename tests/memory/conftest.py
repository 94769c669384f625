import itertools
import json

import pytest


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
