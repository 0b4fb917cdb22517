"""The figures show the result's own numbers, in the right places, and leave Matplotlib alone."""

import inspect
import io
import re
import subprocess
import sys
from functools import cache

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import models
from models import CHAIN, PLAQUETTE, square
from triqs_liouvillian import (
    CDMFT,
    DCA,
    Chain,
    Comparison,
    Gaussian,
    InputError,
    Lattice,
    LiouvillianWarning,
    LogChain,
    Matsubara,
    MaxEnt,
    Photoemission,
    Poles,
    compare,
    interpolate,
    plot,
)
from triqs_liouvillian.plot._colors import color_scale

W = np.linspace(-6, 6, 41)
TRIANGULAR = Lattice(
    [(1, 0), (0.5, np.sqrt(0.75))],
    {(s * x, s * y): -1 for x, y in [(1, 0), (0, 1), (1, -1)] for s in (1, -1)},
)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def axes():
    return Figure().subplots()


@cache
def star():
    patches = [Poles([-1, e], [[c, 1]]) for e, c in [(2, 0.1), (0.3, 2), (0.3, 2), (-2, 0.1)]]
    return interpolate(patches, DCA(square(1, -0.3), "star"), mu=-0.5, eta=0.3, w=W)


@cache
def generic(ndim):
    """Two orbitals on an oblique lattice."""
    rng = np.random.default_rng(ndim)
    cluster = CDMFT(models.random_lattice(rng, ndim, 2), np.diag([2, 1, 1][:ndim]))
    return interpolate(models.random_poles(rng, 4, 10), cluster, mu=0.2, eta=0.5, w=W)


def color_at(ax, x, y):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform((x, y))
    return np.asarray(canvas.buffer_rgba())[-int(row) - 1, int(column), :3] / 255


def test_the_package_does_not_load_matplotlib():
    code = (
        "import sys, triqs_liouvillian; assert 'matplotlib' not in sys.modules;"
        "from triqs_liouvillian import plot; assert 'matplotlib.pyplot' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


SMALL = {
    "conductivity": {"omega": [0, 1, 2], "beta": 4, "kmesh": 3},
    "transport": {"beta": 4, "kmesh": 3},
    "contour": {"kmesh": 24},
    "dos": {"kmesh": 4},
    "rays": {"angles": [0, 45]},
    "scan": {"tau": [3], "Lambda": [1.5, 2], "n_k": 9},
    **{name: {"n_k": 9} for name in ("occupation", "path", "schemes", "stability", "zone_map")},
}


#: The figure of a fit needs Matsubara data, and is tested with them. The curvature needs a gap.
FIGURES = sorted(set(plot.__all__) - {"continuation", "label_panels", "berry_curvature"})


@pytest.mark.parametrize("name", FIGURES)
def test_every_figure_draws_with_labels_and_changes_no_setting(name):
    pyplot.figure()  # which settles the backend
    before = dict(matplotlib.rcParams)
    function, units = getattr(plot, name), {"energy_unit": "eV", "length_unit": "nm"}
    units = {key: units[key] for key in units if key in inspect.signature(function).parameters}
    found = np.ravel(function(star(), **SMALL.get(name, {}), **units))
    assert all(isinstance(ax, Axes) for ax in found)
    assert found[-1].get_xlabel()
    assert found[0].get_ylabel()
    found[0].figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert dict(matplotlib.rcParams) == before

    figure = found[0].figure
    labels = " ".join(ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes)
    assert any(f"{unit})" in labels for unit in units.values())
    assert figure.get_figwidth() == (3.4 if len(found) == 1 else 7)
    if len(found) > 1:
        assert (found[1].get_title() or found[1].get_title("left")).startswith("(b)")


@pytest.mark.parametrize("ndim", [1, 3])
def test_every_figure_takes_any_lattice_and_the_users_axes(ndim):
    dca = DCA(generic(ndim).lattice, 2 * np.eye(ndim, dtype=int))
    for name in set(FIGURES) - ({"zone_map", "rays"} if ndim == 1 else {"contour", "scan"}):
        n = {"schemes": 4, "scan": 3, "uncertainty": 2, "form_factors": 2**ndim}.get(name, 1)
        given = Figure().subplots(1, 2 if name.startswith(("coeff", "rebuilt")) else n)
        source = dca if name in ("patches", "form_factors") else generic(ndim)
        found = getattr(plot, name)(source, ax=given, **SMALL.get(name, {}))
        assert np.ravel(found)[0] is np.ravel(given)[0]
    assert not pyplot.get_fignums()


def test_a_path_puts_the_band_where_it_is():
    result = interpolate(Poles([], np.zeros((1, 0))), CDMFT(CHAIN, [(1,)]), mu=1, eta=0.1, w=W)
    ax = plot.path(result, w_range=[-4, 2], cmap="gray", n_k=101, ax=axes())
    assert ax.get_ylim() == (-4, 2)
    assert ax.get_xticks() == pytest.approx([0, np.pi])
    assert color_at(ax, np.pi / 3, -2).min() > 0.9
    assert color_at(ax, 2 * np.pi / 3, -2).max() < 0.05
    low, high = plot.path(result.at(np.linspace(-50, 50, 1001)), n_k=9, ax=axes()).get_ylim()
    assert -6 < low < -3
    assert 1 < high < 4


def test_a_map_is_upright_and_cut_to_the_zone():
    hoppings = dict(TRIANGULAR.hoppings) | {(0, 1): -1 + 1j, (0, -1): -1 - 1j}
    lattice = Lattice(TRIANGULAR.units, hoppings)
    site = CDMFT(lattice, np.eye(2, dtype=int))
    result = interpolate(Poles([], np.zeros((1, 0))), site, mu=0, eta=2, w=W)
    ax = plot.zone_map(result, cmap="gray", limits=[0, 0.2], ax=axes())
    for xy in [(0.2, 0.6), (0.2, -0.6), (-0.9, 0.3)]:
        (e,) = lattice.fourier(lattice.units @ xy / 2).real.ravel()
        assert color_at(ax, *xy) == pytest.approx(2 / np.pi / (e**2 + 4) / 0.2, abs=0.02)
    assert color_at(ax, 1.2, 1.0).tolist() == [1, 1, 1]
    assert ax.get_aspect() == 1


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_non_causal_regions_are_grey_and_the_scale_is_shared(scale):
    panels = plot.schemes(star(), "zone_map", quantity="self_energy", scale=scale, n_k=41)
    assert compare(star())["sigma"].at(0).self_energy([0, 0]).imag > 0
    assert color_at(panels[1], 0, 0) == pytest.approx(0.6, abs=0.01)
    assert not np.ma.is_masked(panels[-1].images[0].get_array())
    assert len({ax.images[0].get_clim() for ax in panels}) == 1
    assert panels[0].figure.axes[-1].get_ylabel().endswith("grey: not causal")


def test_images_are_rasterised_in_vector_files():
    file = io.StringIO()
    plot.path(star(), ax=axes()).figure.savefig(file, format="svg")
    assert "<image" in file.getvalue()
    assert file.getvalue().count("<path") < 200


def test_curves_hold_the_results_numbers():
    result = generic(2)
    for points in ([0.1, 0.2], [[0.1, 0.2]], ["P", [0.1, 0.2]], {"P": [0.1, 0.2]}):
        (line,) = plot.edc(result, points, ax=axes()).lines
        assert line.get_ydata() == pytest.approx(result.at(line.get_xdata()).edc([0.1, 0.2]))
    total, first, second = plot.dos(result, kmesh=4, ax=axes()).lines
    assert total.get_ydata() == pytest.approx(result.at(total.get_xdata()).dos(4))
    assert total.get_ydata() == pytest.approx(first.get_ydata() + second.get_ydata())
    ax = plot.mdc(compare(result, schemes=["green", "sigma"]), w=0.5, n_k=9, ax=axes())
    assert ax.lines[1].get_ydata() == pytest.approx(
        compare(result)["sigma"].mdc(w=0.5, n_k=9).values
    )
    line = plot.rays(result, angles=[0, 50], normalized=True, ax=axes()).lines[0]
    assert line.get_ydata().max() == 1


def test_the_contour_appears_in_every_corner_of_the_zone():
    site = CDMFT(square(), np.eye(2, dtype=int))
    result = interpolate(Poles([-2, 2], [[1, 1]]), site, mu=2, eta=1e-3, w=W)
    ax = plot.contour(result, kmesh=48, limits=[0, 1], cmap="gray", ax=axes())
    x = np.arccos(-0.5) / np.pi
    for corner in [(x, x), (-x, x), (x, -x), (-x, -x)]:
        assert color_at(ax, *corner) == pytest.approx(2 / 3, abs=0.03)
    assert color_at(ax, 0.9, 0.9).tolist() == [1, 1, 1]
    assert color_at(ax, 0, 0).min() < 0.95


def test_sites_and_patches_carry_their_numbers():
    sites = [(0, 0), (1, 0), (1, 1), (0, 1)]
    ax = plot.cluster(CDMFT(TRIANGULAR, PLAQUETTE, sites=sites), ax=axes())
    places = sorted((int(text.get_text()), text.get_position()) for text in ax.texts)
    assert np.array([xy for _, xy in places]) == pytest.approx(sites @ TRIANGULAR.units, abs=1e-5)
    ax = plot.patches(star(), ax=axes())
    assert {text.get_text() for text in ax.texts if abs(text.get_position()[1]) < 0.1} == {"0", "1"}
    assert color_at(ax, 0.7, 0.1).tolist() == color_at(ax, -0.7, -0.1).tolist()
    assert color_at(ax, 0.7, 0.1).tolist() != color_at(ax, 0.1, 0.7).tolist()


@pytest.mark.parametrize(
    ("sampled", "options", "height"),
    [
        (True, {}, 0.2),
        (False, {"expansion": Chain(depth=1)}, 0.2),
        (False, {"expansion": LogChain()}, 0.2),
        (False, {"broadening": Gaussian(0.1)}, 0.3),
    ],
)
def test_the_rebuilt_self_energy_is_the_input(sampled, options, height):
    poles = models.random_poles(np.random.default_rng(1), 2, 8)
    sigma = models.sampled(poles) if sampled else poles
    with models.tolerating("symmetr|order"):
        result = interpolate(sigma, CDMFT(CHAIN, [(2,)]), mu=0, eta=0.2, w=W, **options)
    real, imaginary = plot.rebuilt(result, elements=[[1, 0]], w_range=[-3, 3], ax=[axes(), axes()])
    exact = poles(real.lines[0].get_xdata() + 1j * height)[:, 1, 0]
    for n in (0, 1):
        assert real.lines[n].get_ydata() - 1j * imaginary.lines[n].get_ydata() == pytest.approx(
            exact
        )


def test_a_damaged_fraction_shows_in_the_rebuilt_self_energy():
    result = interpolate(Poles([-1, 2], [[1, 1]]), CDMFT(CHAIN, [(1,)]), mu=0, eta=0.2, w=W)
    result._block.chain.t[...] *= 1.1
    rebuilt, given = plot.rebuilt(result, ax=[axes(), axes()])[0].lines
    assert np.abs(rebuilt.get_ydata() - given.get_ydata()).max() > 0.1


def test_blocks_are_chosen_by_name():
    sigma = {"up": Poles([1], [[1]]), "down": Poles([-1], [[1]])}
    both = interpolate(sigma, CDMFT(CHAIN, [(1,)]), mu=0, eta=0.3, w=W)
    line = plot.edc(both, "X", block="down", ax=axes()).lines[0]
    assert line.get_ydata() == pytest.approx(both["down"].at(line.get_xdata()).edc("X"))
    assert plot.cluster(both, ax=axes()).texts
    lone = interpolate({"up": sigma["up"]}, CDMFT(CHAIN, [(1,)]), mu=0, eta=0.3, w=W)
    assert plot.edc(lone, ax=axes()).lines
    with pytest.raises(InputError, match="one of 'up', 'down'"):
        plot.path(both)
    with pytest.raises(InputError, match="did you mean 'down'"):
        plot.path(both, block="dwn")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("path", {"w_range": [1, -1]}, "lower one first"),
        ("path", {"scale": "ln"}, "scale"),
        ("path", {"scale": "log", "limits": [0, 1]}, "positive"),
        ("path", {"cmap": "magna"}, "did you mean 'magma'"),
        ("path", {"block": "up"}, "no blocks"),
        ("path", {"ax": "left"}, "Matplotlib axes"),
        ("schemes", {"w": 0.5}, "view 'path' takes no `w`"),
        ("schemes", {"ax": [], "n_k": 5}, "4 Matplotlib axes"),
        ("path", {"energy_unit": 13.6}, "converts nothing"),
        ("zone_map", {"length_unit": "3.78"}, "such as 'angstrom'"),
        ("schemes", {"exact": np.ones((3, 41))}, "three arrays"),
        ("schemes", {"exact": ([(0, 0)], W, np.ones((41, 1)))}, "a row for each momentum"),
        ("schemes", {"exact": ([(0, 0)], W, [W]), "n_k": 5}, "fewer than two momenta"),
        ("schemes", {"exact": ([(0, 0)], W, [W]), "view": "edc"}, "lacks the point X"),
        ("schemes", {"exact": ([(0, 0)], W, [W]), "view": "dos"}, "as a result"),
        ("schemes", {"exact": ([(0, 0)], W + 50, [W]), "n_k": 5}, "outside the figure"),
        ("rebuilt", {"elements": [[0, 1]]}, "one patch"),
        ("form_factors", {"patches": [4]}, "from 0 to 3"),
        ("coefficients_by_distance", {"levels": [0]}, "from 1 to 2"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure_open(name, options, message):
    with pytest.raises(InputError, match=message):
        getattr(plot, name)(star(), **options)
    assert not pyplot.get_fignums()


#: Each name, and the text that makes Matplotlib draw it so.
NAMES = {"_a": "_a", "$a^$": r"\$a^\$", "b$": r"b\$", "c$": r"c\$", "$d_{xy}$": "$d_{xy}$"}


def drawn(ax):
    """The texts of the legend, once the whole figure has been rendered."""
    FigureCanvasAgg(ax.figure).draw()
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []


def test_orbital_names_are_drawn_as_typed():
    names = [*NAMES, "total"]
    levels = np.diag([0, 1, 2, 2, 3, 4.0])
    lattice = Lattice([(1,)], {(0,): levels, (1,): np.eye(6), (-1,): np.eye(6)}, None, names)
    result = interpolate(Poles([3.0] * 6, np.eye(6)), CDMFT(lattice, [(1,)]), mu=0, eta=0.2, w=W)
    shown = list(NAMES.values())
    merged = ["total", *shown[:2], ", ".join(shown[2:4]), shown[4], "total"]
    assert drawn(plot.dos(result, ax=axes())) == merged
    assert drawn(plot.occupation(result, n_k=3, ax=axes())) == [*shown, "total"]


def test_names_of_points_and_results_are_drawn_as_typed():
    result = interpolate(Poles([3.0], [1.0]), CDMFT(square(), np.eye(2)), mu=0, eta=0.2, w=W)
    points, shown = [(name, (n / 10, 0)) for n, name in enumerate(NAMES)], list(NAMES.values())
    assert drawn(plot.edc(result, points, ax=axes())) == shown
    assert drawn(plot.coefficients(result, points, ax=[axes(), axes()])[1]) == shown
    ax = plot.rays(result, points[1], angles=[0, 45], ax=axes())
    assert not drawn(ax) and shown[1] in ax.get_xlabel()

    several = Comparison(dict.fromkeys([*NAMES, "tau=3^"], result))
    assert drawn(plot.edc(several, [points[1]], ax=axes())) == [*shown, "tau=3^"]
    panels = plot.schemes(several, points=points, n_k=9, ax=Figure().subplots(1, 6))
    assert not drawn(panels[0]) and [one.get_title() for one in panels] == [*shown, "tau=3^"]
    assert [text.get_text() for text in panels[0].get_xticklabels()] == shown


def free(lattice, eta=0.1):
    site = CDMFT(lattice, np.eye(lattice.ndim, dtype=int))
    return interpolate(Poles([], np.zeros((1, 0))), site, mu=0, eta=eta, w=W)


@pytest.mark.parametrize(
    ("unit", "quantity", "frequency", "value"),
    [
        (None, "spectral", r"$\omega$", r"$A(\mathbf{k}, \omega)$"),
        ("ev", "spectral", r"$\omega$ (eV)", r"$A(\mathbf{k}, \omega)$ (1/eV)"),
        ("K", "re_self_energy", "(K)", r"\omega)$ (K)"),
        ("1/cm", "re_green", "(1/cm)", "(1/(1/cm))"),
        ("t", "spectral", r"$\omega\,/\,t$", r"$t\,A(\mathbf{k}, \omega)$"),
        ("t1", "self_energy", r"/\,t_{1}$", r"\omega)\,/\,t_{1}$"),
        ("$4t$", "cumulant", r"/\,(4t)$", r"$-(4t)\,\mathrm{Im}\,M(\mathbf{k}, \omega)\,/\,\pi$"),
    ],
)
def test_each_quantity_has_its_power_of_the_unit(unit, quantity, frequency, value):
    ax = plot.edc(star(), "X", quantity=quantity, w_range=[-1, 1], energy_unit=unit, ax=axes())
    assert ax.get_xlabel().endswith(frequency)
    assert ax.get_ylabel().endswith(value)


def test_a_unit_of_length_gives_cartesian_momenta():
    result = free(Lattice(4 * np.eye(2), square().hoppings))
    ax = plot.zone_map(result, -1, n_k=9, energy_unit="eV", length_unit="Angstrom", ax=axes())
    assert ax.get_xlabel() == "$k_{x}$ (1/Å)"
    assert ax.get_xlim() == pytest.approx((-np.pi / 4, np.pi / 4))
    assert ax.images[0].get_extent()[1] == pytest.approx(np.pi / 4 * 9 / 8)
    assert ax.figure.axes[1].get_ylabel().endswith("(1/eV)\nat $\\omega = {-}1$ eV")
    ax = plot.zone_map(result, n_k=9, ax=axes())
    assert ax.get_xlim() == pytest.approx((-1 / 4, 1 / 4))
    assert ax.get_xlabel().endswith(r"\pi$ (1/length)")


def test_the_default_scale_neither_flattens_a_band_nor_hides_a_broad_one():
    mesh = plot.path(free(CHAIN), w_range=[-20, 20], n_k=41, ax=axes()).collections[0]
    assert mesh.norm.vmax == pytest.approx(1 / (0.1 * np.pi), rel=0.02)

    def two_peaks(w):
        return 0.3 * 0.05 / (w**2 + 0.05**2) + 0.7 / ((w - 4) ** 2 + 1)

    values = two_peaks(np.linspace(-10, 10, 2001))
    cmap, norm, _ = color_scale([values], False, "linear", None, None)
    assert norm.vmax > 0.9 * two_peaks(0)
    assert sum(cmap(norm(two_peaks(4)))[:3]) > 1.3 * sum(pyplot.cm.magma(norm(two_peaks(4)))[:3])
    assert color_scale([values], False, "linear", (0, 6), None).cmap(0.1) == pyplot.cm.magma(0.1)


def test_a_table_of_exact_values_stands_at_its_own_momenta():
    result = free(square())
    k = np.indices((4, 4)).reshape(2, -1).T[::-1] / 4 - 1
    values = result.spectral_function(k)
    options = {"schemes": "sigma", "exact": (k, W[::-1], values[:, ::-1]), "w_range": [-6, 6]}
    exact, ours = plot.schemes(result, n_k=9, ax=Figure().subplots(1, 2), **options)
    assert (exact.get_title(), ours.get_title()) == ("exact", "self-energy")
    mesh = exact.collections[0]
    on_path = np.array([(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 1), (0, 0)]) / 4
    shown = np.asarray(mesh.get_array()).reshape(-1, 7)[::15]
    assert pytest.approx(result.spectral_function(on_path)) == shown.T
    assert mesh.get_coordinates()[0, :4, 0].tolist() == pytest.approx(np.r_[0, 1, 3, 5] * np.pi / 4)
    assert mesh.norm is ours.collections[0].norm

    exact, ours = plot.schemes(result, "edc", ax=axes(), **options)[0].lines
    assert exact.get_ydata() == pytest.approx(result.edc("X"))
    assert exact.get_linewidth() > 1.5 * ours.get_linewidth()
    with pytest.raises(InputError, match="one lattice"):
        plot.schemes(result, schemes="sigma", exact=free(TRIANGULAR))


def test_the_legend_names_every_line_and_covers_none():
    with matplotlib.style.context("dark_background"):
        (ax,) = plot.schemes(star(), "mdc", exact=star(), n_k=41)
        names = ["exact", "no interpolation", "self-energy", "cumulant", "Liouvillian"]
        assert drawn(ax) == [*names, "not causal"]
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["exact"].get_color() == "white"
    box, top = ax.get_legend().get_window_extent(), max(lines[n].get_ydata().max() for n in names)
    assert ax.transData.transform((0, top))[1] < box.y0
    assert ax.bbox.x0 < box.x0 < box.x1 < ax.bbox.x1
    alone = plot.mdc(compare(star(), schemes=["liouvillian"]), n_k=5, ax=axes()).lines[0]
    assert alone.get_color() == lines["Liouvillian"].get_color()


def test_named_results_differ_in_grey_print_and_a_variant_keeps_its_schemes_line():
    def looks(*names):
        ax = plot.mdc(Comparison(dict.fromkeys(names, generic(1))), n_k=5, ax=axes())
        return [(line.get_color(), line.get_linestyle()) for line in ax.lines[: len(names)]]

    other, link, site = looks("other", "Liouvillian, link", "Liouvillian, site")
    assert [link] == looks("liouvillian")
    assert len({other[0], link[0], site[0]}) == 3
    assert other[1] == site[1] != link[1]
    variant, scheme = looks("Liouvillian, site", "liouvillian")
    assert variant != scheme == link
    assert [dashes for _, dashes in looks("a", "b")] == ["-", "--"]


def test_the_legend_explains_the_band():
    options = {"n_k": 5, "uncertainty": True}
    assert drawn(plot.mdc(generic(1), **options)) == ["spectrum", "± expected error"]
    ax = plot.mdc(compare(generic(1), schemes=["green", "liouvillian"]), **options)
    assert drawn(ax) == ["Green's function", "Liouvillian", "± expected error"]
    assert ax.get_legend().get_patches()[0].get_facecolor()[:3] == (0, 0, 0)


def test_coefficients_by_distance_have_equal_axes_and_a_marker_for_each_level():
    e, t = plot.coefficients_by_distance(star(), levels=[1, 2], ax=Figure().subplots(1, 2))
    assert e.get_xlim() + e.get_ylim() == pytest.approx(t.get_xlim() + t.get_ylim())
    assert len({line.get_marker() for line in e.lines}) == 2


def test_a_fit_shows_every_residual_and_names_its_colours():
    iw = 1j * np.pi / 10 * (2 * np.arange(30) + 1)
    sigma, site = Matsubara(10, Poles([-2, 2], [[1, 1]])(iw)), CDMFT(CHAIN, [(1,)])
    result = interpolate(sigma, site, mu=0, eta=0.4, w=W, continuation=MaxEnt(error=1e-3))
    data, residuals, spectrum = plot.continuation(result)
    assert drawn(data) == [r"$\Sigma_{0}$", "data", "fit"]
    assert sum(len(line.get_xdata()) for line in residuals.lines) == 2 * len(iw)
    assert spectrum.bbox.width > 2 * data.bbox.width
    assert spectrum.get_title("left") == "(c)"


def test_a_map_shows_no_pixels_and_two_decades_have_ticks_between():
    ax = plot.zone_map(free(square()), n_k=101, scale="log", limits=(0.03, 3), ax=axes())
    assert ax.images[0].get_interpolation() == "bilinear"
    assert np.isclose(ax.figure.axes[1].get_yticks(), 0.2).any()


def test_form_factors_have_the_manuals_symbol():
    (ax,) = plot.form_factors(star(), patches=[0], ax=axes())
    assert ax.figure.axes[1].get_ylabel().endswith(r"$\alpha_\mathbf{K}(\mathbf{k})$")


def test_letters_go_before_the_titles():
    grid = Figure().subplots(2, 2)
    grid[0, 1].set_title("cumulant")
    plot.label_panels(grid)
    assert (grid[0, 1].get_title(), grid[1, 0].get_title("left")) == ("(b) cumulant", "(c)")


def haldane(flux=0.2, mass=0.1):
    """The lattice of Haldane's model, whose Chern number follows the sign of `flux`."""
    hoppings = {(0, 0): np.array([[mass, -1], [-1, -mass]], complex)}
    for step, bond in {(-1, 0): -1, (0, -1): -1, (1, -1): 0}.items():
        turn = 1j * flux * (1 if step == (0, -1) else -1)
        hoppings[step] = np.array([[turn, bond], [0, -turn]])
        hoppings[-step[0], -step[1]] = hoppings[step].conj().T
    return Lattice(TRIANGULAR.units, hoppings, orbital_positions=[(1 / 3, 1 / 3), (2 / 3, 2 / 3)])


def bands(mu=0.0, **lattices):
    """Free electrons with a block on each of the `lattices`."""
    sigma = {name: Poles([], np.zeros((one.n_orbitals, 0))) for name, one in lattices.items()}
    sites = {name: CDMFT(one, np.eye(one.ndim, dtype=int)) for name, one in lattices.items()}
    return interpolate(sigma, sites, mu=mu, eta=0.3, w=W)


def test_photoemission_has_its_own_label_and_ends_above_the_fermi_edge():
    result, setup = bands(up=square())["up"], Photoemission(beta=20)
    ax = plot.edc(result, "X", quantity=setup, energy_unit="eV", ax=axes())
    w, shown = ax.lines[0].get_data()
    assert shown == pytest.approx(result.at(w).edc("X") / (1 + np.exp(20 * w)))
    assert w[0] < -4 and 0.25 <= w[-1] < 1
    assert ax.get_ylabel() == r"intensity $I(\mathbf{k}, \omega)$ (1/eV)"
    ax = plot.edc(result, "X", quantity=setup, energy_unit="t", ax=axes())
    assert ax.get_ylabel() == r"intensity $I(\mathbf{k}, \omega)$ ($1/t$)"
    ax = plot.path(result, quantity=Photoemission(amplitudes=[2]), n_k=5, ax=axes())
    assert ax.figure.axes[-1].get_ylabel().endswith("(arb. units)")
    with pytest.raises(InputError, match="not its photoemission"):
        plot.mdc(result, quantity=setup, uncertainty=True)


def test_a_map_of_several_zones_shows_the_interference():
    result = bands(up=haldane(0, 0))["up"]
    ax = plot.zone_map(result, -3, quantity=Photoemission(), zones=3, n_k=25, ax=axes())
    assert ax.get_xlim() == pytest.approx((-4, 4))
    values = np.asarray(ax.images[0].get_array())
    y = np.linspace(*ax.get_ylim(), len(values))
    k = np.outer(y, TRIANGULAR.units[:, 1]) / 2
    expected = [result.at(-3).edc(one, quantity=Photoemission())[0] for one in k]
    assert values[:, 12] == pytest.approx(expected)
    # The next Gamma has the same spectrum, but the two atoms are out of step there.
    assert values[np.abs(y - 4 / np.sqrt(3)).argmin(), 12] < values.max() / 3


def test_transport_figures_add_the_blocks_and_say_so():
    both, omega = bands(-1, up=square(), down=square()), [0, 0.5, 1]
    ax = plot.conductivity(both, omega, 4, kmesh=6, ax=axes())
    (line,) = ax.lines
    assert line.get_ydata() == pytest.approx(2 * both["up"].conductivity(omega, 4, 6)[:, 0, 0])
    assert ax.get_title("right").startswith("blocks up + down")
    assert ax.get_ylabel() == r"Re $\sigma_{xx} = \sigma_{yy}$ ($e^2/\hbar$)"

    names = ["resistivity", "hall_coefficient", "thermopower"]
    row = plot.transport(both, [2, 4], quantity=names, kmesh=6, block="up", degeneracy=2)
    assert row[0].lines[0].get_xdata().tolist() == [0.25, 0.5]
    assert [ax.lines[0].get_ydata()[0] for ax in row] == pytest.approx(
        [1 / line.get_ydata()[0], both.hall_coefficient(4, 6), both.thermopower(4, 6)[0, 0]]
    )
    assert re.match(r"2 . \(block up\); .*fixed", row[0].figure.texts[0].get_text())


def test_a_result_for_each_temperature_and_a_direction_without_hopping():
    hoppings = {(1, 0, 0): -1, (-1, 0, 0): -1, (0, 1, 0): -0.5, (0, -1, 0): -0.5}
    results = [bands(mu, up=Lattice(np.diag([3, 4, 9]), hoppings))["up"] for mu in (-1, -2)]
    options = {"kmesh": (4, 4, 1), "length_unit": "angstrom"}
    ax = plot.transport(results, [4, 2], ax=axes(), **options)
    sigma = np.array(
        [
            r.conductivity(0, b, (4, 4, 1))[0].diagonal()
            for r, b in zip(results, [4, 2], strict=True)
        ]
    )
    assert pytest.approx(1 / sigma[:, :2]) == np.array([line.get_ydata() for line in ax.lines]).T
    assert ax.get_title("right") == "one spin" and ax.get_ylabel().endswith("Å)")
    with pytest.raises(InputError, match="'zz' of the resistivity is infinite"):
        plot.transport(results[0], 4, components="zz", ax=axes(), **options)
    with pytest.raises(InputError, match="2 results, but 1 values"):
        plot.transport(results, 4)
    with pytest.raises(InputError, match="no range"):
        plot.conductivity(results[0], [0, 4], 4)


def test_the_curvature_comes_with_its_chern_number_or_a_doubt():
    spins = bands(up=haldane(), down=haldane(-0.2))
    ax = plot.berry_curvature(spins, block="up", n_k=21, length_unit="nm")
    assert ax.get_title("right") == "$C$ = \N{MINUS SIGN}1; block up only"
    assert ax.figure.axes[-1].get_ylabel() == "Berry curvature (nm$^2$)"
    k = spins["up"].zone_map(n_k=21).k.reshape(-1, 2)
    shown = np.asarray(ax.images[0].get_array()).ravel()
    assert shown == pytest.approx(spins["up"].berry_curvature(k))
    ax = plot.berry_curvature(spins, n_k=21, ax=axes())
    assert ax.get_title("right") == "$C$ = 0; blocks up + down"
    with pytest.warns(LiouvillianWarning, match="gap of"):
        ax = plot.berry_curvature(bands(2.1, up=haldane()), n_k=4, ax=axes())
    assert ax.get_title("right").startswith("$C$ in doubt")
    with pytest.warns(LiouvillianWarning, match="raise `n_k`"):
        plot.berry_curvature(bands(up=haldane(0.02, 0)), n_k=8, ax=axes())
