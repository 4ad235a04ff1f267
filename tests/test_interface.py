"""The released interface. A later release may add to it, but may not remove, rename or reorder any of it.

When a release adds something, add it to the literals here. To change or delete one of them is to break users' code.
"""

import csv
import inspect
import json
import subprocess
import sys
from importlib.metadata import version
from operator import attrgetter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer
import xarray as xr

import jaxscan as js
from jaxscan.cli import main
from jaxscan.cli.commands import app

# These groups of keywords are shared by many functions.
ORBIT = "params=None, initial=None, transient=None, duration=None"
CROSSINGS = "observe=None, section=None"
SOLVER = "max_steps=None, solver=None, rtol=None, atol=None"
FIGURE = "ax=None, curves=None, overlay=None"

SIGNATURES = {
    "flow": "*, state, params=None, positive=False, observe=None, section=None, forcing_period=None, angles=None, "
    "defaults=None, labels=None",
    "discrete_map": "*, state, params=None, angles=None, defaults=None, labels=None",
    "Section": "function, direction=1",
    "scan": f"model, axes=None, *, {ORBIT}, {CROSSINGS}, {SOLVER}, max_duration=None, early_exit=None, "
    "max_period=None, exponents=None, averages=None, engine=None, dtype=None, store=None, client=None, progress=None, "
    "measure=None, follow=None, reuse=None",
    "open": "path",
    "measure.extremes": "variable",
    "measure.kneading": "variable, symbols=24, *, at=None, borders=0.0, skip=0, search=0",
    "measure.rotation": "variable, *, circumference=None",
    "measure.spikes": "variable, threshold=0.0, *, gap=None",
    "verify": "result, model=None, *, points=200, section=None, solver=None",
    "explore": "result, model=None, *, kind='regimes', section=None, solver=None",
    "bifurcation_curve": "model, kind, axes, *, params=None, initial=None",
    "correlation_dimension": f"series, axes=None, *, {ORBIT}, observe=None, step=None",
    "dynamic_lyapunov_indicator": f"model, *, {ORBIT}, step=None",
    "equilibria": "model, *, params=None, initial=None",
    "laminar_lengths": f"series, *, period=1, threshold=0.01, {ORBIT}, {CROSSINGS}",
    "orbit_diagram": f"model, axes, *, record=None, follow=False, keep=256, {ORBIT}, {CROSSINGS}, {SOLVER}",
    "painleve": "model, *, params=None",
    "periodic_orbits": f"model, max_period=6, *, {ORBIT}, {CROSSINGS}, solver=None",
    "poincare_section": f"model, *, {ORBIT}, {CROSSINGS}, {SOLVER}",
    "return_map": f"series, *, {ORBIT}, {CROSSINGS}",
    "symbol_sequence": f"series, critical_points=None, *, {ORBIT}, {CROSSINGS}",
    "topological_entropy": f"model, axes=None, *, {ORBIT}, orbits=1024",
    "trajectory": f"model, *, {ORBIT}, {SOLVER}, step=None",
    "plot.attractors": f"result, *, {FIGURE}",
    "plot.extinction": f"result, *, {FIGURE}",
    "plot.lyapunov": f"result, *, exponent=None, limits=None, {FIGURE}",
    "plot.orbit_diagram": "diagram, scan=None, *, ax=None",
    "plot.overview": "result, *, curves=None",
    "plot.periods": f"result, *, {FIGURE}",
    "plot.portrait": "orbit, variables=None, *, ax=None",
    "plot.regimes": "result, *, ax=None, curves=None, overlay='extinction'",
    "plot.variable": f"result, name, *, component=None, limits=None, log=False, cmap='viridis', {FIGURE}",
}

# Each built-in model has a kind, an observed variable, and its variables and parameters in order with their defaults.
DENG = "zeta=0.02 epsilon=0.375 beta1=0.26 beta2=0.5 delta1=0.2 delta2=0.18 sigma1=0 sigma2=0.1"
MODELS = {
    "circle_map": ("map", "theta", "theta=0.1", "omega=0.5 K=1"),
    "deng_chain": ("flow", "x", "x=0.5 y=0.2 z=0.2", DENG),
    "deng_map": ("map", "x", "x=0.5 y=0.2 z=0.2", f"{DENG} h=0.01"),
    "duffing": ("flow", "x", "x=0.1 v=0.25", "gamma=0.3 delta=0.2 omega=1"),
    "gilpin": ("flow", "x1", "x1=100 x2=100 x3=100", "k=1"),
    "hastings_powell": ("flow", "z", "x=0.76 y=0.16 z=9.9", "a1=5 b1=3 a2=0.1 b2=2 d1=0.4 d2=0.01"),
    "henon_map": ("map", "x", "x=0.1 y=0.1", "a=1.4 b=0.3"),
    "hindmarsh_rose": ("flow", "x", "x=-1 y=-5 z=2", "a=1 b=3 c=1 d=5 s=4 x_rest=-1.6 r=0.006 I=3.25"),
    "leslie_gower_chain": (
        "flow",
        "z",
        "x=20 y=10 z=20",
        "a1=1.93 a2=1 b1=0.06 c0=0.03 d0=10 d1=10 d2=10 d3=20 omega0=1 omega1=2 omega2=0.405 omega3=1",
    ),
    "logistic_map": ("map", "x", "x=0.3", "a=4"),
    "lorenz": ("flow", "z", "x=1 y=1 z=1", f"sigma=10 rho=28 beta={8 / 3}"),
    "lotka_volterra_map": ("map", "x", "x=0.3 y=0.5", "a=3 b=0.2 c=0 d=3.2"),
    "rai_chain": ("flow", "z", "x=20 y=20 z=10", "A=4 B=1 C=1 D=0.05 E=1 F=1 G=0.05 D1=10 D2=10 K=50"),
    "rossler": ("flow", "x", "x=1 y=1 z=1", "a=0.2 b=0.2 c=5.7"),
}

# Each command has the defaults of its arguments in order, and those of its options. A default of False marks a switch
# and [] an option that may be repeated. A short flag gets an entry of its own, though none has been released so far.
REQUIRED = inspect.Parameter.empty
COMMANDS = {
    "jaxscan": ([], {"--version": False}),
    "run": (
        [REQUIRED],
        {"--out": None, "--set": [], "--dry-run": False, "--scheduler": None, "--follow": None, "--reuse": None},
    ),
    "plot": ([REQUIRED], {"--out": None, "--kind": "overview", "--select": []}),
    "export": ([REQUIRED], {"--out": None}),
    "info": ([REQUIRED], {}),
    "verify": ([REQUIRED], {"--model": None, "--points": 200}),
    "new": (["my_scan"], {}),
    "models": ([], {}),
    "bench": ([], {"--out": ".", "--quick": False}),
}

# Between them, the two scan files use every key of release 0.1. tests/cli has those that came later.
FLOW_SCAN = """
model = "own.py:spiral"
[parameters]
omega = 2.0
[axes]
decay = { start = 0.25, stop = 1.0, num = 3, log = true }
[[initial]]
x = 1.0
[[initial]]
x = 2.0
[run]
transient = 50
duration = 100
max_duration = 200
early_exit = false
max_steps = 100000
max_period = 8
exponents = 2
observe = "y"
solver = "Tsit5"
rtol = 1e-6
atol = 1e-9
engine = "simd"
dtype = "float64"
progress = false
store = "spirals.zarr"
[averages]
energy = "own.py:energy"
"""
FLOW_CODE = """
import jaxscan as js

@js.flow(state={"x": 1.0, "y": 0.0}, params={"decay": 1.0, "omega": 1.0})
def spiral(t, u, p):
    return -p.decay * u[0] - p.omega * u[1], p.omega * u[0] - p.decay * u[1]

def energy(u, p):
    return u @ u
"""
MAP_SCAN = """
model = "henon_map"
[axes]
b = [0.1, 0.3]
a = { start = 0.2, stop = 1.4, num = 3 }
[initial]
x = 0.2
"""

# The remaining literals describe the result of FLOW_SCAN.
VARIABLES = {
    "regime": ("decay start", "int8"),
    "lyapunov": ("decay start exponent", "float64"),
    "lyapunov_error": ("decay start exponent", "float64"),
    "period": ("decay start", "int32"),
    "cycle_time": ("decay start", "float64"),
    "kaplan_yorke": ("decay start", "float64"),
    "extinct": ("decay start component", "bool"),
    "minimum": ("decay start component", "float64"),
    "maximum": ("decay start component", "float64"),
    "average": ("decay start component", "float64"),
    "final_state": ("decay start component", "float64"),
    "attractors": ("decay", "int16"),
    "attractor": ("decay start", "int16"),
    "energy": ("decay start", "float64"),
    "decay": ("decay", "float64"),
    "start": ("start", "int64"),
    "exponent": ("exponent", "int64"),
}
ATTRIBUTES = """
    jaxscan_format model traits params initial transient duration max_duration early_exit max_steps max_period
    exponents dtype observe solver rtol atol averages fingerprint fingerprint_box averages_fingerprint engine device
    lanes versions
"""
COLUMNS = """
    decay start regime lyapunov_0 lyapunov_1 lyapunov_error_0 lyapunov_error_1 period cycle_time kaplan_yorke extinct_x
    extinct_y minimum_x minimum_y maximum_x maximum_y average_x average_y final_state_x final_state_y attractors
    attractor energy
"""
REGIMES = "pending fixed_point periodic quasiperiodic chaotic hyperchaotic diverged undecided failed"


def cli(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    assert stop.value.code == 0


def assert_in_order(released, current):
    """The released items are all there and in their order, whatever has been put between them."""
    assert [item for item in current if item in released] == released


def test_names_are_exported():
    errors = ["JaxscanError", "JaxscanWarning"]
    exported = {*dir(js), *(f"{part}.{name}" for part in ("measure", "plot") for name in getattr(js, part).__all__)}
    assert {*SIGNATURES, *errors, "Model", "Regime", "measure", "models", "plot"} <= exported
    assert set(MODELS) <= set(js.models.__all__)
    assert set(dir(js)) - set(js.__all__) == {"open"}  # A star import must leave Python's own.


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    current = inspect.signature(attrgetter(name)(js)).parameters
    positional = [key for key, old in released.items() if old.kind is old.POSITIONAL_OR_KEYWORD]
    assert list(current)[: len(positional)] == positional
    assert set(released) <= set(current)
    for key, new in current.items():
        if old := released.get(key):
            assert new.kind == old.kind, key
            assert old.default is REQUIRED or new.default == old.default, key
        else:
            assert new.default is not REQUIRED or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD), key


def test_errors_keep_their_base_classes():
    assert issubclass(js.JaxscanError, ValueError)
    assert issubclass(js.JaxscanWarning, UserWarning)


def test_attributes_of_sections_and_models():
    def height(u, p):
        return u[1]

    def rotor(t, u, p):
        """A rotor with friction."""
        return u[1], -u[1]

    section = js.Section(height, -1)
    assert (section.function, section.direction) == (height, -1)
    arguments = {
        "state": {"theta": 1.0, "v": 2.0},
        "params": {"k": 3.0},
        "angles": {"theta": 6.0},
        "defaults": {"transient": 10},
    }
    for_flows = {"positive": True, "observe": "v", "section": section, "forcing_period": 4.0}
    model = js.flow(**arguments, **for_flows)(rotor)
    expected = arguments | for_flows | {"name": "rotor", "kind": "flow", "function": rotor, "__doc__": rotor.__doc__}
    assert {name: getattr(model, name) for name in expected} == expected
    assert model(0.0, (1.0, 2.0), None) == (2.0, -2.0)

    model = js.discrete_map(**arguments)(lambda u, p: u)
    expected = arguments | {"kind": "map", "positive": False, "section": None, "forcing_period": None}
    assert {name: getattr(model, name) for name in expected} == expected
    assert model((1.0, 2.0), None) == (1.0, 2.0)


@pytest.mark.parametrize("name", MODELS)
def test_built_in_model(name):
    def pairs(text):
        return [(key, float(value)) for key, value in (item.split("=") for item in text.split())]

    model, (kind, observe, state, params) = getattr(js.models, name), MODELS[name]
    assert (model.name, model.kind, model.observe) == (name, kind, observe)
    assert list(model.state.items()) == pairs(state)
    assert list(model.params.items())[: len(pairs(params))] == pairs(params)


def test_attributes_of_the_explorer():
    plane = js.scan(js.models.henon_map, {"b": [0.1, 0.3], "a": [0.2, 0.8, 1.4]})
    explorer = js.explore(plane)
    assert isinstance(explorer.figure, plt.Figure)
    plt.close(explorer.figure)
    assert explorer.result.regime.equals(plane.regime)
    assert explorer.orbit is None


def default_of(parameter):
    """The default of a command's argument or option, in the notation of COMMANDS."""
    if parameter.required:
        return REQUIRED
    if parameter.multiple:
        return list(parameter.default or [])
    return str(parameter.default) if isinstance(parameter.default, Path) else parameter.default


@pytest.mark.parametrize("name", COMMANDS)
def test_command(name):
    program = typer.main.get_command(app)
    command, (arguments, options) = program if name == "jaxscan" else program.commands[name], COMMANDS[name]
    positional = [default_of(p) for p in command.params if p.param_type_name == "argument"]
    assert len(positional) >= len(arguments)
    assert all(old is REQUIRED or new == old for old, new in zip(arguments, positional, strict=False))
    assert REQUIRED not in positional[len(arguments) :]

    flags = {flag: p for p in command.params if p.param_type_name == "option" for flag in p.opts}
    assert {flag: default_of(p) for flag, p in flags.items() if flag in options or p.required} == options
    assert all(flags[flag].is_flag == (default is False) for flag, default in options.items())
    cli(*([] if command is program else [name]), "--help")


def test_the_package_runs_as_a_module():
    output = subprocess.check_output([sys.executable, "-m", "jaxscan", "--version"], text=True)
    assert output.split() == ["jaxscan", version("jaxscan")]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interface")
    (folder / "own.py").write_text(FLOW_CODE)
    (folder / "flow.toml").write_text(FLOW_SCAN)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", list(sys.path))  # Loading a model puts its folder on the path.
        cli("run", folder / "flow.toml")
    return folder / "spirals.zarr"


@pytest.fixture(scope="module")
def result(store):
    return xr.open_zarr(store, chunks=None).load()


def test_keys_of_a_scan_file_for_a_flow(result):
    assert result.decay.values == pytest.approx([0.25, 0.5, 1])
    assert json.loads(result.attrs["params"]) == {"decay": None, "omega": 2}
    assert json.loads(result.attrs["initial"]) == [{"x": 1, "y": 0}, {"x": 2, "y": 0}]
    settings = {"transient": 50, "duration": 100, "max_duration": 200, "early_exit": 0, "max_steps": 100000}
    settings |= {"max_period": 8, "observe": "y", "solver": "Tsit5", "rtol": 1e-6, "atol": 1e-9, "engine": "simd"}
    assert {name: result.attrs[name] for name in settings} == settings


def test_keys_of_a_scan_file_for_a_map(tmp_path):
    (tmp_path / "map.toml").write_text(MAP_SCAN)
    cli("run", tmp_path / "map.toml", "--out", tmp_path / "map.zarr")
    result = xr.open_zarr(tmp_path / "map.zarr", chunks=None)
    assert result.regime.dims == ("b", "a")
    assert [*result.b.values, *result.a.values] == pytest.approx([0.1, 0.3, 0.2, 0.8, 1.4])
    assert json.loads(result.attrs["initial"]) == {"x": 0.2, "y": 0.1}


@pytest.fixture(scope="module", params=["stored", "in memory"])
def either_result(request):
    """The result of FLOW_SCAN, and that of a like call of `scan` without a store."""
    if request.param == "stored":
        return request.getfixturevalue("result")
    code = {}
    exec(FLOW_CODE, code)
    starts, averages = [{"x": 1.0}, {"x": 2.0}], {"energy": code["energy"]}
    return js.scan(code["spiral"], {"decay": [0.5, 1.0]}, initial=starts, averages=averages, solver="Tsit5")


def test_variables_of_a_result(either_result):
    found = {name: (" ".join(either_result[name].dims), either_result[name].dtype.name) for name in VARIABLES}
    assert found == VARIABLES
    assert either_result.component.values.tolist() == ["x", "y"]
    assert either_result.start.values.tolist() == either_result.exponent.values.tolist() == [0, 1]


def test_attributes_of_a_result(either_result):
    assert set(ATTRIBUTES.split()) <= set(either_result.attrs)
    assert {"kind", "positive", "forced", "angles"} <= set(json.loads(either_result.attrs["traits"]))


def test_regime_codes(either_result):
    flags = either_result.regime.attrs
    codes = dict(zip(flags["flag_meanings"].split(), flags["flag_values"], strict=True))
    assert [codes[name] for name in REGIMES.split()] == [0, 1, 2, 3, 4, 5, 6, 7, 8]
    assert (either_result.regime == codes["fixed_point"]).all()


def test_columns_of_the_csv_export(store, tmp_path):
    cli("export", store, "--out", tmp_path / "table.csv")
    with (tmp_path / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert_in_order(COLUMNS.split(), list(rows[0]))
    assert [(row["start"], row["regime"]) for row in rows] == [("0", "fixed_point"), ("1", "fixed_point")] * 3
