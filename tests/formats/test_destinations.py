"""One check says whether a result can be written, before the run that makes it."""

import os
from pathlib import Path

import pytest

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.results.destinations import replacing, require_writable


def test_a_new_file_an_old_file_a_device_and_no_file_pass(tmp_path):
    (tmp_path / "old").touch()
    for path in (tmp_path / "new", tmp_path / "old", Path(os.devnull), None):
        require_writable(path)


@pytest.mark.parametrize(("name", "cause"), [(".", "it is a folder"), ("no/file", "its folder is missing")])
def test_a_folder_or_a_file_without_one_is_refused(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        require_writable(tmp_path / name)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write any file")
def test_a_read_only_file_is_refused(tmp_path):
    (tmp_path / "kept").touch(mode=0o444)
    with pytest.raises(InputError, match="it is read-only"):
        require_writable(tmp_path / "kept")


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        with replacing(pipe) as draft:
            draft.write_text("result")
        assert pipe.is_fifo() and reader.read() == "result"
