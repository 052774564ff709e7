"""The exported files, as a firmware's build meets them."""

import ast
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import skbattery
from benchmarks._firmware import HARNESS, STRICT, Board, call, has_emulator, to_rows
from skbattery.datasets import make_drive_cycles
from skbattery.exceptions import DataWarning
from skbattery.export import to_c
from skbattery.export._declarations import literal
from skbattery.physics import KalmanSOC
from skbattery.preprocessing import RollingFeatures
from tests.saved_models.subclasses import OwnFilter
from tests.support import data, fitted, small

PACKAGE = Path(skbattery.__file__).parent
needs_compilers = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("c++")), reason="no C and C++ compilers"
)

REBOOTS = """
#include <assert.h>
#include <math.h>
#include "cell.h"
#include "Other_2.h"

int main()
{
    cell_state state, saved;
    Other_2_state other;
    assert(cell_selftest(&state) == 0 && Other_2_selftest(&other) == 0);
    cell_init(&state);
    assert(isnan(cell_update(&state, 0, 3.9f, NAN, 25)) && cell_refused(&state) == 1);
    cell_update(&state, 0, 3.9f, -1, 25);
    cell_seal(&state);
    saved = state;
    assert(cell_check(&saved) == cell_SOUND && cell_refused(&saved) == 0);
    assert(cell_update(&saved, 5, 4, -2, 25) == cell_update(&state, 5, 4, -2, 25));

    cell_seal(&saved);
    unsigned char *bytes = (unsigned char *)&saved;
    for (unsigned k = 0; k < sizeof saved; k++) {
        bytes[k] ^= 1 << k % 8;
        assert(cell_check(&saved) != cell_SOUND);
        bytes[k] ^= 1 << k % 8;
    }
    bytes[sizeof saved / 2] ^= 1;
    assert(cell_check(&saved) == cell_DAMAGED);

    saved.stamp = other.stamp;
    assert(cell_check(&saved) == cell_STALE);
    assert(isnan(cell_update(&saved, 1, 3.8f, 0, 25)));
}
"""


@needs_compilers
def test_it_is_c_plus_plus_too_and_needs_only_maths(kind, model_of, tmp_path):
    _, source, selftest = to_c(model_of(kind), tmp_path)["files"]
    call("c++", "-x", "c++", *STRICT, "-fsyntax-only", source, selftest)
    call("cc", "-std=c99", *STRICT, "-fno-stack-protector", "-c", source, cwd=tmp_path)
    lines = call("nm", tmp_path / "soc.o").decode().splitlines()
    symbols = [line.split()[-2:] for line in lines]
    assert {section for section, _ in symbols} <= set("TtrU")  # nothing is writable
    assert all(name.startswith("soc_") for section, name in symbols if section == "T")
    needed = {name for section, name in symbols if section == "U"}
    assert needed <= {"expf", "expm1f", "logf", "sqrtf", "floorf"}
    assert set(re.findall("#include (.*)", source.read_text())) == {
        '"soc_model.h"',
        "<math.h>",
    }
    with pytest.raises(RuntimeError, match="without -ffast-math"):
        call("cc", "-ffast-math", "-fsyntax-only", source)


@needs_compilers
def test_two_models_link_and_a_state_outlives_a_reboot(model_of, tmp_path):
    to_c(model_of("kalman"), tmp_path, name="cell")
    to_c(model_of("hybrid"), tmp_path, name="Other_2")
    (tmp_path / "main.cpp").write_text(REBOOTS)
    call("cc", "-c", *tmp_path.glob("*.c"), cwd=tmp_path)
    call("c++", "main.cpp", *tmp_path.glob("*.o"), "-o", "program", cwd=tmp_path)
    assert call(tmp_path / "program") == b""


@needs_compilers
def test_the_manuals_sketch_compiles(tmp_path):
    page = (Path(__file__).parents[2] / "doc" / "firmware.md").read_text("utf-8")
    (sketch,) = re.findall(r"```cpp\n(.*?)```", page, re.DOTALL)
    arduino = """
        unsigned long millis(); void delay(unsigned long);
        struct { void begin(long) {} template <class T> void println(T) {} } Serial;
    """
    to_c(fitted("KalmanSOC"), tmp_path)
    (tmp_path / "gauge.cpp").write_text(arduino + sketch)
    call("c++", *STRICT, "-c", "gauge.cpp", cwd=tmp_path)
    assert b"U soc_update" in call("nm", tmp_path / "gauge.o")


def test_the_self_test_notices_a_wrong_constant(model_of, build):
    host = build(model_of("counter"))
    _, source, selftest = host.needs["files"]
    source.write_text(source.read_text().replace("(3600 * skb_c.", "(360 * skb_c."))
    replay = HARNESS / "replay.c"
    call(
        "cc", f"-I{source.parent}", replay, source, selftest, "-lm", "-o", host.program
    )
    with pytest.raises(RuntimeError, match="self-test fails"):
        host.replay(np.zeros((1, 5)))


@pytest.mark.skipif(
    not has_emulator(), reason="arm-none-eabi-gcc or qemu-system-arm is not installed"
)
def test_it_runs_on_a_cortex_m4f_in_the_room_foretold(kind, model_of, tmp_path):
    model, X = model_of(kind), make_drive_cycles(1, sample_period=5, random_state=1)[0]
    board = Board(model, tmp_path)
    steps = board.replay(to_rows(X))
    assert_allclose(steps["soc"], model.predict(X), atol=1e-4)
    assert_allclose(steps["yardstick"], 2000, atol=5)
    assert steps["state"].max() == board.needs["state"]
    assert steps["stack"].max() <= board.needs["stack"] < 2 * steps["stack"].max() + 100
    assert board.flash() == pytest.approx(board.needs["flash"], rel=0.1)


@pytest.mark.parametrize(
    "module",
    [
        "bank",
        "window",
        "screening",
        "voltage",
        "update",
        "run",
    ],
)
def test_each_step_of_the_filter_has_its_twin_in_c(module):
    tree = ast.parse((PACKAGE / "_filter" / f"_{module}.py").read_text("utf-8"))
    steps = {
        node.name.lstrip("_")
        for node in tree.body
        if isinstance(node, ast.FunctionDef) and node.decorator_list
    }
    text = (PACKAGE / "export" / "c" / f"{module}.c").read_text()
    twins = set(re.findall(r"^\w[\w ]* (\w+)\(", text, re.MULTILINE))
    assert steps - twins <= {"fill_estimates", "describe"}


def test_what_cannot_be_exported_is_refused_with_what_can(tmp_path):
    X, y = data("")
    for model in (
        fitted("OCVLookup"),
        fitted("HybridSOC"),  # with a Ridge
        fitted("DNNRegressor"),
        OwnFilter(),
        "soc.joblib",
        make_pipeline(RollingFeatures(), Ridge()).fit(X, y),
        make_pipeline(RollingFeatures(), small("DNNRegressor")).fit(X.assign(a=y), y),
        make_pipeline(RollingFeatures(), small("DNNRegressor")).fit(X, np.c_[y, y]),
    ):
        with pytest.raises(ValueError, match="cannot be exported.*KalmanSOC.*PSOSVR"):
            to_c(model, tmp_path / "out")
    with pytest.raises(NotFittedError):
        to_c(KalmanSOC(), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "name", ["", "2a", "a b", "../a", "a;int b", "a\n", "é", "int", "_a", "math", None]
)
def test_a_name_must_be_an_identifier(name, tmp_path):
    with pytest.raises(ValueError, match="identifier|header of C"):
        to_c(fitted("CoulombCounter"), tmp_path, name=name)
    assert not list(tmp_path.iterdir())


def test_no_label_of_the_data_reaches_the_code(tmp_path):
    X, y = data("")
    X = X.rename(lambda run: f"*/ marker {run}", level="run").assign(marker=1.0)
    files = to_c(small("KalmanSOC").fit(X, y), tmp_path)["files"]
    assert not any("marker" in path.read_text() for path in files)


def test_only_an_earlier_export_is_overwritten(tmp_path):
    first = to_c(fitted("CoulombCounter"), tmp_path)["files"][1].read_text()
    assert to_c(fitted("CoulombCounter"), tmp_path)["files"][1].read_text() == first
    (tmp_path / "soc.c").write_text("mine")
    with pytest.raises(ValueError, match="is no export"):
        to_c(fitted("KalmanSOC"), tmp_path)
    assert (tmp_path / "soc.c").read_text() == "mine"
    assert "CoulombCounter" in (tmp_path / "soc.h").read_text()


def test_a_literal_is_the_nearest_float():
    values = np.random.default_rng(0).lognormal(0, 15, 500).astype("f")
    assert [np.float32(literal(v)[:-1]) for v in values] == list(values)
    texts = [literal(v) for v in (1, 1e-60, -1e60, np.nan)]
    assert texts == ["1.0f", "0.0f", "-INFINITY", "NAN"]


@needs_compilers
def test_an_older_program_builds_and_a_platforms_header_is_not_hidden(tmp_path):
    written = to_c(fitted("CoulombCounter"), tmp_path / "gauge")
    names = [path.name for path in written["files"]]
    assert names == ["soc_model.h", "soc.c", "soc_selftest.c", "soc.h"]
    (tmp_path / "platform").mkdir()
    (tmp_path / "platform" / "soc.h").write_text("enum { CHIP = 7 };\n")
    (tmp_path / "old.c").write_text('#include "soc.h"\nsoc_state state;\n')
    (tmp_path / "driver.c").write_text("#include <soc.h>\nint chip = CHIP;\n")
    call("cc", *STRICT, "-Igauge", "-c", "old.c", cwd=tmp_path)
    call("cc", *STRICT, "-Igauge", "-Iplatform", "-c", "driver.c", cwd=tmp_path)


@needs_compilers
def test_no_private_name_can_clash_with_a_platforms(kind, model_of, tmp_path):
    _, *sources = to_c(model_of(kind), tmp_path)["files"]
    platform = "double square(double), sign(double), add(void); enum { FULL, SOC };"
    (tmp_path / "avr.h").write_text(platform + "\n#define INLINE\n")
    call("cc", *STRICT, "-include", "avr.h", "-c", *sources, cwd=tmp_path)
    listed = call("nm", "--defined-only", "soc.o", "soc_selftest.o", cwd=tmp_path)
    names = re.findall(r"(?m) [a-zA-Z] ([A-Za-z]\w*)$", listed.decode())
    assert [name for name in names if not name.startswith(("soc_", "skb_"))] == []


@pytest.mark.parametrize("kind", ["counter", "kalman"])
def test_no_flag_spoils_the_count(kind, model_of, build, host_of):
    rows = np.tile(
        [0, 0.01, np.nan if kind == "kalman" else 3.9, -0.05, 25], (400_000, 1)
    )
    rows[0] = 1, 0, 3.9, 0, 25
    drawn = 0.05 * 4000 / 3600 / model_of(kind).capacity_
    for host in host_of(kind), build(model_of(kind), "-funsafe-math-optimizations"):
        soc = host.replay(rows)["soc"]
        assert soc.iloc[0] - soc.iloc[-1] == pytest.approx(drawn, rel=0.02)


def test_a_missing_temperature_is_held_as_in_python(kind, model_of, host_of):
    X = make_drive_cycles(1, sample_period=5, random_state=1)[0]
    X.iloc[np.r_[:5, 100:400], 2] = np.nan
    with pytest.warns(DataWarning, match="temperature"):
        expected = model_of(kind).predict(X)
    assert_allclose(host_of(kind).replay(to_rows(X))["soc"], expected, atol=5e-4)


def test_a_counter_leaves_no_gauge_of_the_filter_that_it_replaces(tmp_path):
    to_c(fitted("KalmanSOC"), tmp_path)
    to_c(fitted("CoulombCounter"), tmp_path)
    assert not list(tmp_path.glob("*gauge*"))
