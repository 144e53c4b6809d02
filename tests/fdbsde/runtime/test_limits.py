"""Control groups are made-up files, and rlimits are those of child processes."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from fdbsde.runtime import limits, memory, threads

GB = 10**9
V2 = "0::/job/step\n", "30 1 0:26 / {0} rw shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "5:cpuset:/other\n4:memory:/job/step\n3:cpu,cpuacct:/job/step\n0::/\n",
    "31 1 0:27 / {0}/memory rw - cgroup cgroup rw,memory\n32 1 0:28 / {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n",
)
V1_CONTAINER = "4:memory:/docker/abc/step\n", "31 1 0:27 /docker/abc {0} ro - cgroup cgroup rw,memory\n"


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Writes the groups of a process on a machine of 64 cores and 100 GB, which itself holds 0.1 GB."""

    def write(layout, files):
        mount = tmp_path / "control groups"
        (tmp_path / "cgroup").write_text(layout[0])
        (tmp_path / "mountinfo").write_text(layout[1].replace("{0}", str(mount).replace(" ", r"\040")))
        for name, content in files.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{content}\n")

    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=GB // 10))
    monkeypatch.setattr(memory, "memory_rlimits", list)
    monkeypatch.setattr(threads, "memory_rlimits", list)
    monkeypatch.delenv("FDBSDE_THREADS", raising=False)
    threads._most_threads.cache_clear()
    yield write
    threads._most_threads.cache_clear()


@pytest.mark.parametrize(
    ("layout", "files", "left"),
    [
        (V2, {"job/step/memory.max": 2 * GB, "job/memory.max": "max", "other/memory.max": 1}, 1.9),
        (V2, {"job/step/memory.max": 8 * GB, "job/memory.max": 4 * GB, "job/memory.current": 3 * GB}, 1),
        (V2, {"memory.max": 4 * GB, "memory.current": 4 * GB, "memory.stat": f"anon 1\ninactive_file {3 * GB}"}, 3),
        (V2, {"memory.max": GB, "memory.current": 2 * GB}, 0),
        (V1, {"memory/job/step/memory.limit_in_bytes": 2**63 - 4096, "memory/job/memory.limit_in_bytes": GB}, 0.9),
        (
            V1_CONTAINER,
            {
                "step/memory.limit_in_bytes": 3 * GB,
                "step/memory.usage_in_bytes": 2 * GB,
                "step/memory.stat": f"active_file 0\ntotal_active_file {GB}",
            },
            2,
        ),
        (V2, {"job/memory.max": "nonsense"}, 100),
        (("nonsense\n", "nonsense\n"), {}, 100),
    ],
)
def test_memory_is_that_of_the_fullest_group(groups, layout, files, left):
    groups(layout, files)
    assert memory.available_bytes() == pytest.approx(left * GB)
    assert "GB can be used" in memory.shortage((left + 0.1) * GB)


@pytest.mark.parametrize(
    ("layout", "files", "count"),
    [
        (V2, {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000", "cpu.max": "800000 100000"}, 3),
        (V2, {"job/step/cpu.max": "10000 100000"}, 1),
        (V2, {"job/step/cpu.max": "10000000 100000"}, 64),
        (V1, {"cpu/job/cpu.cfs_quota_us": 200000, "cpu/job/cpu.cfs_period_us": 50000}, 4),
        (V1, {"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_threads_keep_to_the_smallest_quota(groups, monkeypatch, layout, files, count):
    groups(layout, files)
    assert threads.thread_count() == count
    monkeypatch.setattr(limits, "_read", None)  # The files are read only once.
    assert threads.thread_count() == count
    monkeypatch.setenv("FDBSDE_THREADS", "7")
    assert threads.thread_count() == 7


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_what_an_rlimit_leaves_can_be_allocated(kind, monkeypatch):
    monkeypatch.delenv("FDBSDE_THREADS", raising=False)
    script = (
        f"import mmap, resource; resource.setrlimit(resource.{kind}, (3 * 10**8, 3 * 10**8))\n"
        "from fdbsde.runtime import memory, threads\n"
        "held = mmap.mmap(-1, 10**8, mmap.MAP_PRIVATE); left = memory.available_bytes()\n"
        "mmap.mmap(-1, int(0.95 * left), mmap.MAP_PRIVATE).close(); print(left, threads.thread_count())"
    )
    left, count = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert 1e8 < left < 2e8
    assert count == 1
