import pytest

from aiida_vmclagrange.formats.geometry.structures import read_structure


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="input.xyz", unit=None):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_structure(tmp_path / name, unit)

    return write_and_read
