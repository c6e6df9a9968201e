"""Stored programs save the wait, and can neither change an answer nor stop a call."""

import errno
import gc
import os
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.experimental.compute_on import compute_on
from jax.experimental.xla_metadata import set_xla_metadata
from jaxlib import xla_client

from jaxqr.boundary.programs import files as program_files
from jaxqr.boundary.programs import keys as program_keys
from jaxqr.boundary.programs import store
from jaxqr.versions import is_oldest_jax

VALUES = np.arange(4.0)
posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")


class Scaler:
    """A stored function that counts how often it is traced."""

    def __init__(self):
        self.n_traces = 0

        def scale(values, factor):
            self.n_traces += 1
            return values * (factor() if callable(factor) else factor)

        self.call = store.stored(scale, static_argnums=(1,))

    def compiles(self, factor=2, values=VALUES):
        """Call it as a new process would, and check the answer."""
        store._held.cache_clear()
        before = self.n_traces
        np.testing.assert_array_equal(self.call(values, factor), values * factor)
        return self.n_traces > before


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXQR_CACHE_DIR", str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def scaler(folder):
    scaler = Scaler()
    assert scaler.compiles()
    return scaler


def test_a_stored_program_is_not_even_traced(scaler):
    assert not scaler.compiles()
    assert not scaler.compiles(values=jnp.asarray(VALUES) + 1)


def test_a_loaded_programs_results_are_ordinary_arrays(scaler):
    assert not scaler.compiles()
    result = scaler.call(VALUES, 2)
    assert jax.typeof(result) == jax.typeof(VALUES)
    assert jax.lax.while_loop(lambda a: a[1] < 5, lambda a: a + 1, result)[1] == 5


@pytest.mark.devices
def test_other_arguments_have_other_programs(scaler):
    elsewhere = jax.device_put(VALUES, jax.devices()[1])
    for call in [(3,), (2, VALUES[:3]), (2, np.float32(VALUES)), (2, elsewhere)]:
        assert scaler.compiles(*call)
        assert not scaler.compiles(*call)
    assert scaler.call(elsewhere, 2).devices() == {jax.devices()[1]}


@pytest.mark.devices
def test_a_program_for_several_cpu_devices_is_never_loaded(scaler):
    mesh = jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:1:-1])
    sharded = jax.device_put(VALUES, jax.NamedSharding(mesh, jax.P("x")))
    assert scaler.compiles(2, sharded)
    assert scaler.compiles(2, sharded)
    assert scaler.call(sharded, 2).sharding.is_equivalent_to(sharded.sharding, 1)


@pytest.mark.parametrize(
    ("holder", "name", "value"),
    [
        (program_keys, "_SOURCE", b"edited"),
        (program_keys, "_processor", lambda: ("another",)),
        (sys, "version", "3.99"),
        (jax, "__version__", "9.9"),
        (jaxlib, "__version__", "9.9"),
        (os, "environ", None),
    ],
)
def test_a_program_made_otherwise_is_not_used(scaler, monkeypatch, holder, name, value):
    monkeypatch.setattr(holder, name, value or {**os.environ, "XLA_FLAGS": " "})
    assert scaler.compiles()
    assert not scaler.compiles()


@pytest.mark.devices
def test_settings_count_in_memory_too(scaler):
    with jax.enable_x64(False):
        assert scaler.call(VALUES, 2).dtype == np.float32
    with jax.default_device(jax.devices()[2]):
        assert scaler.call(VALUES, 2).devices() == {jax.devices()[2]}
    with jax.default_matmul_precision("bfloat16"):
        assert scaler.compiles()


def test_the_source_is_every_module(tmp_path, monkeypatch):
    (tmp_path / "solvers").mkdir()
    monkeypatch.setattr(
        program_keys, "__file__", str(tmp_path / "boundary" / "programs" / "keys.py")
    )
    assert program_keys._source() is None
    digests = set()
    for text in ("x = 1", "x = 2"):
        (tmp_path / "solvers" / "any.py").write_text(text)
        digests.add(program_keys._source())
    assert len(digests) == 2


def three():
    return 3


def test_a_program_with_the_users_code_in_it_is_not_stored(scaler, folder):
    np.testing.assert_array_equal(scaler.call(VALUES, three), 3 * VALUES)
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "folder"])
def test_a_damaged_file_means_compiling(scaler, folder, damage):
    (file,) = folder.iterdir()
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    scaler.compiles(3)
    (other,) = set(folder.iterdir()) - {file}
    if damage == "folder":
        file.unlink()
        file.mkdir()
    else:
        wrong = {"empty": b"", "cut": file.read_bytes()[:-1], "swapped": other.read_bytes()}
        file.write_bytes(wrong.get(damage, content))
    assert scaler.compiles()
    assert scaler.compiles() == (damage == "folder")


def test_a_full_disk_means_compiling_and_leaves_nothing(scaler, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert scaler.compiles(3)
    assert scaler.compiles(3)
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_cannot_be_made_or_written_means_compiling(scaler, folder, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert not scaler.compiles()
    assert scaler.compiles(3)
    (file,) = folder.iterdir()
    monkeypatch.setenv("JAXQR_CACHE_DIR", str(file / "below a file"))
    assert scaler.compiles()


def test_an_empty_name_turns_it_off(scaler, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXQR_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "unused"))
    monkeypatch.chdir(tmp_path)
    assert scaler.compiles()
    assert scaler.compiles()
    assert [each.name for each in tmp_path.iterdir()] == ["programs"]


@pytest.mark.skipif(sys.platform != "linux", reason="each system has its own folder")
def test_the_default_folder_is_the_users_and_is_private(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXQR_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert Scaler().compiles()
    (file,) = (tmp_path / "jaxqr").iterdir()
    assert (file.parent.stat().st_mode & 0o777, file.stat().st_mode & 0o777) == (0o700, 0o600)


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707, None])
def test_a_folder_open_to_others_is_left_alone(scaler, folder, monkeypatch, mode):
    if mode is None:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        folder.chmod(mode)
    with pytest.warns(UserWarning, match="Another user owns"):
        assert scaler.compiles()
    assert scaler.compiles(3)
    assert len(list(folder.iterdir())) == 1


def test_windows_trusts_only_the_users_own_folders(scaler, folder, monkeypatch):
    monkeypatch.delattr(os, "geteuid", raising=False)
    monkeypatch.setattr(Path, "home", lambda: folder.parent)
    assert not scaler.compiles()
    monkeypatch.setattr(Path, "home", lambda: folder.parent / "someone else")
    with pytest.warns(UserWarning, match="inside your home folder"):
        assert scaler.compiles()


@posix
def test_a_file_open_to_others_is_replaced(scaler, folder):
    next(folder.iterdir()).chmod(0o666)
    assert scaler.compiles()
    assert not scaler.compiles()


def test_the_least_recently_used_files_go_first(scaler, folder, monkeypatch):
    (oldest,) = folder.iterdir()
    monkeypatch.setattr(program_files, "_MOST_STORED_BYTES", 2.5 * oldest.stat().st_size)
    scaler.compiles(3)
    (folder / "notes.txt").write_bytes(bytes(10**6))
    for file in folder.iterdir():
        os.utime(file, (0, 1 if file == oldest else 2))
    assert not scaler.compiles(2)
    assert scaler.compiles(4)
    assert len(list(folder.iterdir())) == 3
    assert (folder / "notes.txt").exists()
    assert not scaler.compiles(2)
    assert scaler.compiles(3)


@pytest.mark.stress
@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory mappings")
def test_programs_beyond_the_bound_are_freed(monkeypatch):
    def n_mappings(factors):
        for factor in factors:
            scaler.call(VALUES, factor)
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    monkeypatch.setenv("JAXQR_CACHE_DIR", "")
    scaler, most = Scaler(), store._MOST_HELD
    full = n_mappings(range(2, 2 + most))
    assert n_mappings(range(-most, 0)) - full < most / 2
    n_mappings([-1, -most])
    assert scaler.n_traces == 2 * most


def test_threads_compile_a_program_once(folder):
    scaler = Scaler()
    threads = [threading.Thread(target=scaler.call, args=(VALUES, 2)) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert scaler.n_traces == 1


def test_a_compiler_that_refuses_an_option_gets_none(folder):
    options = ("xla_no_such_option", 1), ("xla_llvm_disable_expensive_passes", True)
    assert store.stored(jnp.negative, options=lambda _: options)(1.0) == -1


def test_a_setting_that_is_a_dict(scaler, monkeypatch):
    values = jax.config.values | {"jax_pjrt_client_create_options": {"preallocate": False}}
    monkeypatch.setattr(type(jax.config), "values", values)
    assert scaler.compiles()
    assert not scaler.compiles()


@pytest.mark.parametrize("context", ["xla_metadata", "compute_on"])
def test_a_context_that_marks_operations_has_programs_of_its_own(scaler, context):
    if context == "compute_on" and not is_oldest_jax():
        pytest.skip("later versions have no such context manager")
    with set_xla_metadata(a="b") if context == "xla_metadata" else compute_on("device_host"):
        assert scaler.compiles()
        assert not scaler.compiles()


def test_an_accelerators_topology_is_part_of_the_key(scaler, monkeypatch):
    # The CPU's topology stands in for a GPU's, so that the installed JAX has to supply one.
    topology = xla_client.get_topology_for_devices(jax.local_devices())
    with monkeypatch.context() as patch:
        patch.setattr(jax, "local_devices", lambda: [SimpleNamespace(platform="gpu")])
        patch.setattr(xla_client, "get_topology_for_devices", lambda _: topology)
        assert program_keys._topology() == topology.fingerprint()
    monkeypatch.setattr(program_keys, "_topology", topology.fingerprint)
    assert scaler.compiles()
    assert not scaler.compiles()


@pytest.mark.parametrize("fault", ["other types", "fails to run"])
def test_a_loaded_program_that_is_not_as_expected_is_compiled_again(scaler, monkeypatch, fault):
    class Spoilt:
        in_avals = (jax.typeof(VALUES[:3] if fault == "other types" else VALUES),)

        def __call__(self, values):
            if fault == "fails to run":
                raise jax.errors.JaxRuntimeError("NOT_FOUND")
            return 0 * values

    monkeypatch.setattr(store, "read_program", lambda _: Spoilt())
    monkeypatch.setattr(store, "_needs", lambda _: (0, "This call", "", "cpu"))
    assert scaler.compiles()


def test_a_failed_run_that_has_used_up_its_arguments_raises_its_own_error(folder, monkeypatch):
    class Spoilt:
        in_avals = (jax.typeof(VALUES),)

        def __call__(self, values):
            values.delete()
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    negate = store.stored(lambda values: -values, donate_argnums=(0,))
    negate(jnp.array(VALUES))
    store._held.cache_clear()
    monkeypatch.setattr(store, "read_program", lambda _: Spoilt())
    monkeypatch.setattr(store, "_needs", lambda _: (0, "This call", "", "cpu"))
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        negate(jnp.array(VALUES))
    assert not list(folder.iterdir())


@pytest.mark.parametrize("module", ["serialize_executable", "layout"])
def test_a_jax_that_cannot_store_programs_only_compiles(folder, monkeypatch, module):
    monkeypatch.delattr(jax.experimental, module, raising=False)
    monkeypatch.setitem(sys.modules, f"jax.experimental.{module}", None)
    scaler = Scaler()
    assert scaler.compiles()
    assert scaler.compiles()


_INVERTER = """
import sys, jax, numpy as np
from jaxqr.boundary.programs import store

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

@store.stored
def invert(matrix):
    print("traced")
    return jax.numpy.linalg.inv(2 * matrix)

print(invert(np.eye(2))[0, 0])
"""


@pytest.mark.stress
def test_processes_race_and_a_later_one_calls_lapack(folder, tmp_path):
    """The racers also find the program in JAX's own cache, whose copy cannot be stored."""

    def outputs(n_processes, **environment):
        command = [sys.executable, "-c", _INVERTER, str(tmp_path / "jax")]
        started = [
            subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | environment)
            for _ in range(n_processes)
        ]
        return [process.communicate()[0].decode().split() for process in started]

    assert outputs(1, JAXQR_CACHE_DIR="") == [["traced", "0.5"]]
    assert [words[-1] for words in outputs(2)] == ["0.5", "0.5"]
    assert outputs(1) == [["0.5"]]
    assert len(list(folder.iterdir())) == 1
