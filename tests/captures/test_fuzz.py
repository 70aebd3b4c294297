"""Damaged files give frames or an `InputError`, in little memory and time. The fuzz runs in a process of its own."""

from tests.support.common import python


def test_our_parsers_raise_only_input_error(tmp_path):
    read, refused = map(int, python("-m", "tests.support.fuzz", tmp_path, 150).stdout.split())
    assert min(read, refused) > 200
