import shutil

import pytest

from tests.upgrade.release import run_program, unpack_release


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def written(release, tmp_path_factory):
    """The folders and dumps of `programs/write_folders.py`. Tests work on copies."""
    folder = tmp_path_factory.mktemp("written")
    run_program(release, "write_folders.py", folder)
    return folder


@pytest.fixture
def alone(written, tmp_path):
    return shutil.copytree(written / "alone", tmp_path / "alone")
