"""Writing a table or a plot changes a file's contents and nothing else about it."""

import errno
import io
import os
import stat
import sys
import threading
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from fdbsde import InputError
from fdbsde.output import plotting
from fdbsde.output.files import write_whole
from fdbsde.output.tables import csv_text

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="modes, links and pipes are those of POSIX")


def table(path):
    return csv_text([["a"], [1]], path).encode()


def plot(path):
    plotting.save(Figure(figsize=(0.2, 0.2)), path)
    return b"\x89PNG"


writers = pytest.mark.parametrize("write", [table, plot])


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old.png").write_bytes(b"old")
    return tmp_path / "old.png"


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@writers
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode_and_owner(write, mode, old):
    if os.geteuid() == 0:
        os.chown(old, 1234, 5678)
    old.chmod(mode)
    os.utime(old, (0, 0))
    before = old.stat()
    expected = write(old)
    after = old.stat()
    assert (after.st_mode, after.st_uid, after.st_gid) == (before.st_mode, before.st_uid, before.st_gid)
    assert after.st_mtime > 0 and old.read_bytes().startswith(expected)


@writers
@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_a_link_still_leads_to_the_file(write, link, old):
    link(other := old.with_name("link.png"), old)
    expected = write(other)
    assert old.read_bytes().startswith(expected) and other.samefile(old)


@writers
def test_a_named_pipe_gets_the_contents(write, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.png")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    expected = write(pipe)
    reader.join(60)
    assert received[0].startswith(expected) and stat.S_ISFIFO(pipe.stat().st_mode)


@writers
def test_an_open_pipe_gets_the_contents(write):
    reading, writing = os.pipe()
    expected = write(f"/dev/fd/{writing}")
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert pipe.read().startswith(expected)


def test_a_file_that_the_shell_appends_to_keeps_what_it_had(old):
    with old.open("ab") as log:
        write_whole(f"/dev/fd/{log.fileno()}", ", new")
        log.write(b", later")
    assert old.read_text() == "old, new, later"


@writers
def test_a_full_disk_leaves_the_file_and_no_draft(write, old, monkeypatch):
    monkeypatch.setattr(Path, "replace", failing(errno.ENOSPC))
    with pytest.raises(InputError, match=r"old\.png' cannot be written: No space"):
        write(old)
    assert list(old.parent.iterdir()) == [old] and old.read_bytes() == b"old"


def test_a_file_that_is_mounted_by_itself_is_written_in_place(old, monkeypatch):
    monkeypatch.setattr(Path, "replace", failing(errno.EBUSY))
    write_whole(old, "new")
    assert list(old.parent.iterdir()) == [old] and old.read_text() == "new"


def test_the_longest_name_can_be_written(tmp_path):
    write_whole(path := tmp_path / ("n" * 255), "new")
    assert path.read_text() == "new"


def test_a_plot_takes_an_open_file_or_a_name_without_an_ending(tmp_path):
    expected = plot(picture := io.BytesIO())
    plot(tmp_path / "bare")
    assert picture.getvalue().startswith(expected) and (tmp_path / "bare.png").read_bytes().startswith(expected)
    with pytest.raises(InputError, match="'doc' is not supported"):
        plot(tmp_path / "plot.doc")
