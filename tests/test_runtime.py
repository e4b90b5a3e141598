"""JAX's settings last as long as a process, so these tests start their own."""

import errno
import json
import os
import subprocess
import sys

import pytest

from jaxhiv import cache, runtime

pytestmark = pytest.mark.slow

SCRIPT = """
import json, jax, jaxhiv, jaxhiv.models

before = jax.config.jax_enable_x64, jax.config.jax_compilation_cache_dir
jaxhiv.configure(devices=3)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
third = float(jax.jit(lambda x: x / 3)(1.0))
hits = events.count("/jax/compilation_cache/cache_hits")
print(json.dumps([before, third, jax.device_count(), hits]))
"""


def run(cache):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = kept | {"JAXHIV_CACHE_DIR": str(cache), "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout), done.stderr.decode()


def test_only_configure_changes_settings_and_a_second_run_reuses_compiled_code(tmp_path):
    assert run(tmp_path)[0] == [[False, None], 1 / 3, 3, 0]
    assert run(tmp_path)[0] == [[False, None], 1 / 3, 3, 1]
    assert (tmp_path / "compiled").stat().st_mode & 0o077 == 0


def test_an_unwritable_cache_only_warns(tmp_path):
    (tmp_path / "file").touch()
    found, errors = run(tmp_path / "file")
    assert found[1] == 1 / 3
    assert errors.count("Not caching compiled code") == 1


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "compiled").mkdir()
    (tmp_path / "compiled").chmod(0o777)
    monkeypatch.setenv("JAXHIV_CACHE_DIR", str(tmp_path))
    with pytest.warns(UserWarning, match="other users can write"):
        assert cache.private_folder() is None


def test_a_damaged_entry_is_replaced_quietly(tmp_path):
    run(tmp_path)
    for entry in (tmp_path / "compiled").iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert [run(tmp_path) for _ in range(2)] == [([[False, None], 1 / 3, 3, n], "") for n in (0, 1)]


def test_the_cache_drops_what_was_used_longest_ago_and_nothing_of_the_users(tmp_path):
    entries = cache.Cache(tmp_path, most_bytes=300)
    first, second, third = (f"code-{digit * 64}" for digit in "abc")
    (tmp_path / "thesis.txt").write_bytes(bytes(1000))
    os.utime(tmp_path / "thesis.txt", (0, 0))
    for age, key in enumerate([first, second], 1):
        entries.put(key, bytes(100))
        os.utime(tmp_path / key, (age, age))
    assert entries.get(first) == bytes(100)
    entries.put(third, bytes(100))
    assert {path.name for path in tmp_path.iterdir()} == {first, third, "thesis.txt"}


def test_a_full_disk_warns_once(tmp_path, monkeypatch):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    entries = cache.Cache(tmp_path)
    monkeypatch.setattr(cache.os, "fdopen", full)
    with pytest.warns(UserWarning, match="No space left") as caught:
        entries.put("one", b"1")
        entries.put("two", b"2")
    assert len(caught) == 1
    assert not list(tmp_path.iterdir())


def flags_after(call, flags):
    script = f"import os, jax, jaxhiv; jaxhiv.{call}; jax.numpy.ones(2).sum(); "
    script += "print(os.environ['XLA_FLAGS'])"
    environment = os.environ | {"XLA_FLAGS": flags}
    return subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)


def test_compiler_flags_can_be_left_out_and_a_file_of_flags_is_left_alone(tmp_path):
    (file := tmp_path / "flags.txt").write_text("--xla_backend_optimization_level=0")
    assert "prefer_vector_width" in flags_after("configure()", "")
    assert flags_after("configure(compiler_flags=False)", "").strip() == ""
    assert flags_after("configure()", str(file)).strip() == str(file)


@pytest.mark.parametrize(
    ("groups", "files", "quotas"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, [1.5]),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "300000 100000"}, [3]),
        (
            "4:cpu,cpuacct:/host",
            {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"},
            [0.5],
        ),
        ("4:cpu:/a", {"cpu/a/cpu.cfs_quota_us": "200\n", "cpu/a/cpu.cfs_period_us": "100\n"}, [2]),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, []),
    ],
)
def test_quotas_are_found_in_either_version_of_control_groups(tmp_path, groups, files, quotas):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(runtime._cpu_quotas(tmp_path)) == quotas
