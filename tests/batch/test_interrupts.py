import os
import signal
import tempfile

import pytest

from qlib import cli, load_sweep
from tests.batch import standin
from tests.batch.standin import has_ended, until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_sweep_leaves_nothing_behind_and_resumes(tmp_path, monkeypatch, capsys, name):
    runs, stop = tmp_path / "runs", getattr(signal, name)
    # The second row holds the interpreter's lock, so its kernel cannot notice that it is orphaned.
    rows = [{"load": 0.1}, {"act": "spin", "gate": tmp_path}, {"load": 0.3}]
    with tempfile.TemporaryDirectory() as scratch:
        monkeypatch.setenv("TMPDIR", scratch)
        with standin.launch(tmp_path, rows, "--workers", "1") as command:
            try:
                [kernel] = standin.waiting(tmp_path)
                nursery = kernel.parent()
                assert cli.main(standin.arguments(tmp_path, rows)) == 2
                assert "another sweep is writing" in capsys.readouterr().err
            finally:
                os.killpg(command.pid, stop)
            message = command.communicate(timeout=90)[1]
        until(lambda: has_ended(kernel) and has_ended(nursery))
        assert os.listdir(scratch) == []
        monkeypatch.delenv("TMPDIR")

    assert "Traceback" not in message
    if name != "SIGKILL":
        assert command.returncode == 130 and "the same command runs the rest" in message
        assert list(load_sweep(runs).status) == ["ok", "pending", "pending"]
    [finished] = runs.glob("notebooks/*")
    before = finished.read_bytes()
    (runs / "notebooks" / f".{finished.name}.123.partial").write_bytes(before[:100])

    (tmp_path / "open").touch()
    assert list(standin.sweep(tmp_path, rows).mean_jobs) == [0.1 / 0.9, 1, 0.3 / 0.7]
    assert finished.read_bytes() == before
    assert len(standin.contents(runs)) == 5
