"""A container's memory limit, on mock files."""

import pytest

from pymc_surprisal.utils import memory

VERSION_1 = {
    "memory/memory.limit_in_bytes": "9000",
    "memory/memory.usage_in_bytes": "8500",
    "memory/memory.stat": "inactive_file 7\ntotal_inactive_file 400\ntotal_active_file 100\n",
}
VERSION_2 = {
    "jobs/one/memory.max": "max\n",
    "jobs/one/memory.current": "10\n",
    "jobs/memory.max": "9000\n",
    "jobs/memory.current": "8500\n",
    "jobs/memory.stat": "anon 8000\ninactive_file 400\nactive_file 100\n",
}


@pytest.fixture
def mock(tmp_path, monkeypatch):
    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    return write


@pytest.mark.parametrize(
    "files",
    [
        {"own": "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/\n", **VERSION_1},
        {"own": "0::/jobs/one\n", **VERSION_2},
        {"own": "0::/\n", "memory.max": "1200", "memory.current": "200"},
    ],
)
def test_work_has_to_fit_under_the_limit(mock, files):
    mock(files)
    memory.require_memory(1000, "This")
    with pytest.raises(MemoryError, match="This would need"):
        memory.require_memory(1001, "This")


@pytest.mark.parametrize("files", [{}, {"own": "0::/\n", "memory.max": "max"}])
def test_without_a_limit_the_machine_decides(mock, files):
    mock(files)
    memory.require_memory(10**6, "This")
    with pytest.raises(MemoryError):
        memory.require_memory(10**18, "This")
