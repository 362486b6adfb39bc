import pytest
from common import run_python


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_four_devices_give_the_answer_of_one_without_a_gather(axis_type):
    assert "all agree" in run_python("tests/sharded.py", axis_type)


def test_shard_map_pmap_and_a_mesh_that_is_not_in_force():
    assert "all agree" in run_python("tests/per_shard.py")
