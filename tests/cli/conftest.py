import json
import shlex
import shutil
from dataclasses import dataclass

import pytest

from heprefprior.cli import main


@dataclass(frozen=True)
class Done:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def cli(capsys, monkeypatch, project, tmp_path):
    """Runs a command line in an empty folder, with a copy of the examples."""
    for folder in ("examples", "data"):
        shutil.copytree(project / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(shlex.split(line))
        return Done(status, *capsys.readouterr())

    return run
