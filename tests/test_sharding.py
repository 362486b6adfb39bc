from common import run_python


def test_four_devices_give_the_answer_of_one_without_a_gather():
    assert "all agree" in run_python("tests/sharded.py")


def test_shard_map_pmap_and_a_mesh_that_is_not_in_force():
    assert "all agree" in run_python("tests/per_shard.py")
