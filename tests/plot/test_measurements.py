"""The figures of rotation numbers, spike counts and kneadings."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb

import jaxscan as js
from jaxscan.plot import palette
from jaxscan.plot.words import Code
from jaxscan.regime import Regime

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
CYCLE, REST, TORUS, CHAOS = Regime.PERIODIC, Regime.FIXED_POINT, Regime.QUASIPERIODIC, Regime.CHAOTIC


@pytest.fixture
def measured(made_up):
    """A plane with a column for each value, or a line."""

    def make(name, measurement, values, regime=CYCLE, rows=2, attrs=None, **options):
        values = np.reshape(values, (len(values), -1))
        shape = len(values), max(rows, values.shape[1])
        result = made_up({"a": range(shape[0]), "b": range(shape[1])}, regime=np.reshape(regime, (-1, 1)), **options)
        attrs = {"measurement": measurement, **(attrs or {})}
        return result.assign({name: (("a", "b"), np.broadcast_to(values, shape), attrs)})

    return make


@pytest.fixture
def kneading(measured):
    def make(words, symbols, alphabet=2, call="", **options):
        attrs = {"symbols": symbols, "alphabet": alphabet, "blank": -1}
        return measured("k", "kneading", words, attrs=attrs, **options).assign_attrs(measure=json.dumps({"k": call}))

    return make


def written(ax):
    return {text.get_text(): text.get_position() for text in ax.texts}


def ticks(image):
    return [label.get_text() for label in image.colorbar.ax.get_yticklabels()]


def distance(first, second):
    return np.linalg.norm(np.subtract(to_rgb(first), to_rgb(second)))


def test_tongues_carry_their_ratios_and_the_sea_shows_its_regime(measured, see):
    values = np.float32([0, 0.3, 1 / 3, 0.4, -2 / 5, 0.7])
    image = js.plot.variable(
        measured("w", "rotation", values, [REST, TORUS, CYCLE, CHAOS, CYCLE, Regime.UNDECIDED]), "w"
    )
    places = {text: round(x) for text, (x, _) in written(image.axes).items()}
    assert places == {r"$\frac{0}{1}$": 0, r"$\frac{1}{3}$": 2, r"$-\frac{2}{5}$": 4}
    picture = see(image)
    assert [picture.at(a, 0) for a in (1, 3, 5)] == [palette.APERIODIC[r] for r in (TORUS, CHAOS, Regime.UNDECIDED)]
    assert picture.legend == ["quasiperiodic", "chaotic", "undecided"]


def test_a_frequency_has_no_ratios(measured):
    image = js.plot.variable(measured("w", "rotation", [0.5, 0.25], [CYCLE, CHAOS], kind="flow"), "w")
    assert (image.get_array()[0].tolist(), written(image.axes)) == ([0.5, 0.25], {})


def test_the_staircase_names_its_steps(measured):
    values, regime = [0, 0, 0.2, 0.25, 0.5, 0.5, 0.5], [REST, REST, TORUS, TORUS, CYCLE, CYCLE, CYCLE]
    (line,) = js.plot.variable(measured("w", "rotation", values, regime, rows=1), "w")
    assert line.get_ydata().tolist() == values
    assert {text: x for text, (x, _) in written(line.axes).items()} == pytest.approx(
        {r"$\frac{0}{1}$": 0.5, r"$\frac{1}{2}$": 5}
    )


def test_spike_counts_have_steps_and_chaos_has_none(measured, see):
    result = measured("s_per_burst", "spike count", [2, 2.5, 3, 3, 0, 0], [CYCLE] * 3 + [CHAOS, REST, CYCLE])
    image = js.plot.variable(result, "s")
    picture, bar = see(image), see(image.colorbar.solids)
    assert (ticks(image), picture.legend) == (["2", "2.5", "3"], ["no spikes", "fixed point", "chaotic"])
    assert [picture.at(a, -0.4) for a in range(3)] == [bar.at(0.5, step) for step in range(3)]
    assert len({picture.at(a, -0.4) for a in range(6)}) == 6
    assert js.plot.variable(result, "s", style="amounts").get_array()[0].tolist() == [2, 2.5, 3, 3, 0, 0]


def test_limits_fix_the_colours_of_counts(measured, see):
    first, second = (
        js.plot.variable(measured("n", "spike count", counts), "n", limits=(2, 4))
        for counts in ([3, 4], [3, 1, 2.2, 2.4, 9])
    )
    assert ticks(second) == ["<2", "2", "2–3", "3", "4", ">4"]
    assert see(first).at(0, -0.4) == see(second).at(0, -0.4)


def test_spike_counts_along_one_axis(measured, see):
    (steps,) = js.plot.variable(measured("n", "spike count", [1, 1, 2.7, 3], [CYCLE, CYCLE, CHAOS, CYCLE], rows=1), "n")
    points = steps.get_xydata()
    assert points[np.isfinite(points[:, 0])].tolist() == [[-0.5, 1], [1.5, 1], [2.5, 3], [3.5, 3]]
    assert see(steps).legend == ["chaotic"]


@pytest.mark.parametrize(
    ("digits", "alphabet", "name"),
    [
        ("10101010", 2, "(10)"),
        ("10000000", 2, "1(0)"),
        ("20120120", 3, "(201)"),
        ("03131313", 4, "0(31)"),
        ("10110100", 2, "10110100"),
        ("100", 2, "100"),
    ],
)
def test_the_names_of_words(digits, alphabet, name):
    assert Code(len(digits), alphabet).name(int(digits, alphabet)) == name


@given(st.text("012", max_size=6), st.text("012", min_size=1, max_size=6), st.integers(1, 30))
def test_a_name_spells_its_word(head, block, length):
    digits = (head + block * 30)[:length]
    start, _, repeated = Code(length, 3).name(int(digits, 3)).rstrip(")").partition("(")
    assert (start + repeated * 30)[:length] == digits


def test_a_few_words_get_a_legend(kneading, see):
    words = [0b10101010, 0b10101010, 0b01010101, 0b10000000, -1, -1]
    regime = [Regime.UNDECIDED] * 5 + [Regime.DIVERGED]
    picture = see(js.plot.variable(kneading(words, 8, regime=regime), "k"))
    assert picture.legend == ["(10)", "(01)", "1(0)", "no sequence", "diverged"]
    swatches = [patch.get_facecolor()[:3] for patch in picture.ax.get_legend().get_patches()]
    assert [to_rgb(picture.at(a, 0)) for a in range(1, 6)] == swatches


@pytest.mark.parametrize(
    ("call", "symbols", "legend"),
    [("skip=9, search=0", None, ["(10)"]), ("skip=9, search=5", None, ["(01)", "(10)"]), ("", 2, ["01", "10"])],
)
def test_the_phase_of_a_cycle_counts_unless_it_is_an_accident(kneading, see, call, symbols, legend):
    assert see(js.plot.variable(kneading([0b101010, 0b010101], 6, call=call), "k", symbols=symbols)).legend == legend


def test_noise_is_grey_beside_the_words_that_repeat(kneading, see):
    words = np.random.default_rng(0).integers(2**30, size=(40, 40))
    words[:10] = int("110" * 10, 2)
    picture = see(js.plot.variable(kneading(words, 30), "k"))
    assert picture.legend == ["(110)", "other words"]
    assert len(picture.colours([(10, 0), (39, 39)])) == 1


def test_bands_that_differ_in_the_last_symbols_contrast(kneading, see):
    """In float64 all these words would be the same number."""
    picture = see(js.plot.variable(kneading(np.repeat(2**61 + np.arange(40), 3), 62, rows=6), "k"))
    colours = [picture.at(3 * band + 1, 0) for band in range(40)]
    assert min(map(distance, colours, colours[1:])) > 0.15


def test_symbols_that_the_grid_does_not_resolve_make_no_noise(kneading, see):
    noise = np.random.default_rng(0).integers(2**16, size=(80, 40))
    picture = see(js.plot.variable(kneading(np.arange(80)[:, None] // 10 * 2**16 + noise, 19), "k"))
    assert [len(picture.colours([(a, 0), (a + 9, 39)])) for a in range(0, 80, 10)] == [1] * 8
    assert len(picture.colours()) == 8


@pytest.mark.parametrize("measurement", ["rotation", "spike count", "kneading"])
@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.slow
def test_a_pending_measurement_is_blank(measured, see, measurement, rows):
    result = measured("m", measurement, [1, 1], rows=rows, attrs={"symbols": 4})
    drawn = js.plot.variable(result.where(result["a"] < 0), "m")
    assert see(np.ravel(drawn)[0]).legend == ["pending"]


def test_mistakes_are_named(kneading):
    result = kneading([1, 2], 8)
    result = result.assign(e_minimum=result["k"].assign_attrs(measurement="extremes"))
    for name, options, message in [
        ("e", {}, "has the variables e_minimum"),
        ("k", {"symbols": 9}, "within the 8"),
        ("k", {"limits": (0, 1)}, "symbols="),
        ("k", {"style": "word"}, "Did you mean 'words'"),
        ("e_minimum", {"symbols": 2}, "Leave it out"),
    ]:
        with pytest.raises(js.JaxscanError, match=message):
            js.plot.variable(result, name, **options)
    assert not plt.get_fignums()
