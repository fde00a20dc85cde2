import os
import stat

import pytest

from hbpc_dask.storage.atomic import atomic_write, check_writable


def test_the_old_file_stays_until_the_new_one_is_whole(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    with atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new"
    assert os.listdir(tmp_path) == ["result"]


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_only_the_old_file(tmp_path, failure):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    with pytest.raises(failure), atomic_write(path) as file:
        file.write(b"half")
        raise failure
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["result"]


def test_permissions_are_those_of_a_plain_write(tmp_path):
    plain, new, private = tmp_path / "plain", tmp_path / "new", tmp_path / "private"
    plain.touch()
    private.touch(0o600)
    for path in (new, private):
        with atomic_write(path):
            pass
    assert new.stat().st_mode == plain.stat().st_mode
    assert stat.S_IMODE(private.stat().st_mode) == 0o600


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("real")
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_bytes() == b"new"


def test_checking_a_path_changes_nothing(tmp_path):
    (tmp_path / "old").write_bytes(b"old")
    check_writable("output", tmp_path / "old")
    check_writable("output", tmp_path / ("n" * 255))
    assert os.listdir(tmp_path) == ["old"]
    assert (tmp_path / "old").read_bytes() == b"old"


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("missing/result", "folder does not exist"),
        ("file/result", "folder does not exist"),
        (".", "is a folder"),
        ("", "is a folder"),
        ("new/", "is a folder"),
        ("pipe", "not a regular file"),
        ("n" * 300, "too long"),
    ],
    ids=lambda text: text[:22],
)
def test_an_unwritable_path_is_refused_with_its_cause(tmp_path, monkeypatch, path, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    os.mkfifo("pipe")
    with pytest.raises(ValueError, match=f"^checkpoint cannot be written.*{cause}"):
        check_writable("checkpoint", path)
