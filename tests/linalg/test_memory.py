from jaxsdp.linalg import memory


def test_the_limit_of_a_container_counts_under_either_cgroup(tmp_path, monkeypatch):
    files = tmp_path / "v2", tmp_path / "v1"
    monkeypatch.setattr(memory, "_CGROUP_FILES", files)
    machine = memory.of_host()
    files[0].write_text("max\n")
    assert memory.of_host() == machine > 1e8
    files[1].write_text("1000000\n")
    assert memory.of_host() == 1_000_000
