import os
import subprocess
import sys

import jax
import pytest

import jaxepi
from jaxepi.runtime import configure
from jaxepi.runtime.devices import devices_for

SCRIPT = """
import warnings, jax, jaxepi
jaxepi.configure
assert not jax.config.jax_enable_x64
jaxepi.configure(cpu_devices=3)
print(jax.numpy.ones(1).dtype, jax.device_count(), jax.config.jax_compilation_cache_dir)
jaxepi.configure(cpu_devices=3)
jaxepi.configure(cpu_devices=4, cache=__file__ + "/inside")
"""


def test_configure_sets_jax_up_and_says_what_it_could_not_do(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= dict(XDG_CACHE_HOME=str(tmp_path), JAX_PLATFORMS="cpu")
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["float64", "3", str(tmp_path / "jaxepi" / "compiled")]
    assert done.stderr.count("JAX has already started with 3") == 1
    assert "Compiled programs will not be kept" in done.stderr


def test_a_wrong_device_count_is_refused():
    with pytest.raises(jaxepi.InputError, match="cpu_devices"):
        jaxepi.configure(cpu_devices=0)


def configured(tmp_path, call, before="", **variables):
    code = (
        f"import jax, jaxepi\n{before}\njaxepi.configure({call}); print(jax.device_count(), *map("
    )
    code += "jax.config.values.get, ['jax_compilation_cache_dir', "
    code += "'jax_persistent_cache_min_compile_time_secs']))"
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XDG_"))}
    environment |= dict(HOME=str(tmp_path), **variables)
    return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split()


def test_jaxs_own_variables_are_honoured(tmp_path):
    variables = dict(JAX_NUM_CPU_DEVICES="5", JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="7")
    found = configured(tmp_path, "", JAX_COMPILATION_CACHE_DIR="gs://bucket/x", **variables)
    assert found == ["5", "gs://bucket/x", "7.0"] and not list(tmp_path.iterdir())
    assert configured(tmp_path, "", JAX_ENABLE_COMPILATION_CACHE="false")[1] == "None"


def test_the_cache_is_private_under_the_home_folder(tmp_path):
    assert configured(tmp_path, "cache='~/kept'")[1] == str(tmp_path / "kept")
    assert (tmp_path / "kept").stat().st_mode & 0o077 == 0
    (tmp_path / "kept").chmod(0o777)
    with pytest.warns(jaxepi.JaxepiWarning, match="other users can write"):
        configure.use_cache(tmp_path / "kept")


def test_damaged_entries_are_dropped_and_then_the_oldest(tmp_path, monkeypatch):
    from jax._src.compilation_cache import compress_executable

    whole = compress_executable(os.urandom(1000))
    paths = [tmp_path / f"jit_f-{i:064x}-cache" for i in range(4)]
    for age, path in enumerate(paths):
        path.write_bytes(whole[:500] if age == 1 else whole)
        os.utime(path, (1e9 - age, 1e9 - age))
    (tmp_path / "own-cache").write_text("not a program")
    monkeypatch.setattr(configure, "MOST_CACHE_BYTES", 3000)
    configure._tidy(tmp_path, bounded=True)
    assert sorted(tmp_path.glob("*-cache")) == [paths[0], paths[2], tmp_path / "own-cache"]


def test_settings_made_in_code_are_kept(tmp_path):
    settings = dict(num_cpu_devices=5, compilation_cache_dir=str(tmp_path))
    settings |= dict(persistent_cache_min_compile_time_secs=7.0)
    before = "; ".join(f"jax.config.update('jax_{name}', {x!r})" for name, x in settings.items())
    assert configured(tmp_path, "", before) == list(map(str, settings.values()))


@pytest.mark.parametrize("whose", ["ours", "named", "jax's"])
def test_only_our_own_folder_is_tidied(whose, tmp_path):
    folder = tmp_path / (".cache/jaxepi/compiled" if whose == "ours" else "all")
    folder.mkdir(0o700, parents=True)
    (unreadable := folder / f"jit_f-{0:064x}-cache").write_text("from another JAX")
    variables = dict(JAX_COMPILATION_CACHE_DIR=str(folder)) if whose == "jax's" else {}
    configured(tmp_path, "cache='~/all'" if whose == "named" else "", **variables)
    assert [x.name for x in folder.iterdir()] == ["checked" if whose == "ours" else unreadable.name]


def test_without_a_home_folder_programs_are_not_kept(tmp_path):
    before = "import os, pwd; del os.environ['HOME']; pwd.getpwuid = {}.__getitem__"
    assert configured(tmp_path, "", before)[1] == "None"


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_a_containers_quota_bounds_the_cores(files, cores, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(configure, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert configure._usable_cores() == cores


def test_a_device_becomes_the_default_and_one_that_is_absent_is_refused():
    with pytest.raises(jaxepi.InputError, match="no TPU"):
        jaxepi.configure(device="tpu", cache=False)
    with pytest.raises(jaxepi.InputError, match="gpu"):
        jaxepi.configure(device="cuda", cache=False)
    try:
        jaxepi.configure(device=jax.devices()[1], cache=False)
        assert devices_for(10**6) == jax.devices()[1:]
    finally:
        jax.config.update("jax_default_device", None)
