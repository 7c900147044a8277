"""Compiled code on disk: whatever is wrong with it costs a compile and nothing else."""

import os
import subprocess
import sys

import numpy as np
import pytest

import xpoptim as xo
from xpoptim._compile.cache import disk, memory
from xpoptim._compile.targets import cpu

posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XPOPTIM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def solve(monkeypatch):
    """As a new process would. It gives the answer's bits, and the number of modules compiled."""
    made, assembled = [], cpu._assembled
    monkeypatch.setattr(cpu, "_assembled", lambda text: made.append(None) or assembled(text))

    def run(function=lambda x: np.cosh(x[0] - 1)):
        memory.cached.clear()
        made.clear()
        result = xo.minimize(function, [3.0], method="cg", jit=True)
        assert result.success
        return result.x.tobytes(), len(made)

    return run


def test_a_new_function_reuses_the_engine(folder, solve):
    bits, count = solve()
    assert count == 2 and solve() == (bits, 0)
    assert solve(lambda x: x[0] ** 2 + np.exp(x[0]))[1] == 1


@pytest.mark.parametrize("harm", ["emptied", "flipped", "swapped", "older", "a folder"])
@pytest.mark.sweep(every=3)
def test_a_bad_entry_is_compiled_again(harm, folder, solve, monkeypatch):
    bits, paths = solve()[0], sorted(folder.iterdir())
    contents = [path.read_bytes() for path in paths]
    for path, own, other in zip(paths, contents, contents[::-1], strict=True):
        flipped = own[:900] + bytes([own[900] ^ 1]) + own[901:]
        path.write_bytes({"emptied": b"", "flipped": flipped, "swapped": other}.get(harm, own))
        if harm == "a folder":
            path.unlink()
            path.mkdir()
    if harm == "older":
        monkeypatch.setattr(disk, "_IMPORTED_DIGEST", b"another version")
    assert solve() == (bits, 2)


@pytest.mark.parametrize("place", ["off", "under a file"])
def test_no_folder_is_needed(place, folder, solve, monkeypatch):
    folder.write_text("")
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv("XPOPTIM_CACHE", "off" if place == "off" else str(folder / "inside"))
    assert solve() == solve() and os.listdir() == ["cache"]


@posix
def test_nothing_is_read_that_others_could_have_written(folder):
    disk.write("name", "code")
    assert folder.stat().st_mode & 0o077 == 0 and disk.read("name") == "code"
    folder.chmod(0o777)
    assert disk.read("name") is None


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 2500)
    for age, name in enumerate("ab"):
        disk.write(name, bytes(1000))
        os.utime(folder / f"{name}.xpoptim", (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    disk.read("a")
    disk.write("c", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "notes"]


@pytest.mark.slow
def test_many_processes_at_once(folder):
    script = (
        "import xpoptim as xo; print(xo.minimize(lambda x: (x[0] - 1)**4, [3.], jit=True).x[0])"
    )
    runs = [
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) for _ in "1234"
    ]
    printed = {run.communicate(timeout=120)[0] for run in runs}
    assert len(printed) == 1 and abs(float(*printed) - 1) < 0.01
    assert len(list(folder.iterdir())) == 2
