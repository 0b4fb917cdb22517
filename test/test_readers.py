"""Wannier90's files, and self-energies in text, NumPy and plain HDF5 files."""

import io

import h5py
import numpy as np
import pytest

import reference
from triqs_liouvillian import InputError, Lattice, LiouvillianWarning, load, load_sigma, save

CELL = np.array([[3.0, 0, 0], [1, 4, 0], [0, 0, 9]])
CENTRES = np.array([[0, 0, 0.5], [1.5, 0, -0.5]])
HOP = np.array([[-0.5, 0.25 + 0.125j], [0.0625, 0.75]])
#: Two orbitals with no symmetry, so that a transposed or conjugated reading shows.
MODEL = {(-1, 0, 0): HOP.conj().T, (0, 0, 0): np.array([[7, 1j], [-1j, 8]]), (1, 0, 0): HOP}
DEGENERACIES = (2, 1, 2)
PAIRS = [(m, n) for n in range(2) for m in range(2)]
K = np.random.default_rng(0).random((5, 3))


def words(*numbers):
    return "".join(f"{x:5d}" if isinstance(x, int) else f"{x:12.6f}" for x in numbers) + "\n"


def wannier_files():
    """The text of each file, by its ending."""
    head, hr, tb, places, wsvec = words(2) + words(3) + words(*DEGENERACIES), "", "", "", ""
    for (step, t), degeneracy in zip(MODEL.items(), DEGENERACIES, strict=True):
        tb, places = (text + "\n" + words(*step) for text in (tb, places))
        for m, n in PAIRS:
            element = words(m + 1, n + 1, degeneracy * t[m, n].real, degeneracy * t[m, n].imag)
            hr, tb = hr + words(*step)[:-1] + element, tb + element
            centre = CENTRES[m] * (m == n and not any(step))
            places += words(m + 1, n + 1, *np.c_[centre, np.zeros(3)].ravel())
            images = [(0, 0, 0), (0, 2 * step[0], 0)][: 1 + (m == n == 0 and any(step))]
            wsvec += words(*step, m + 1, n + 1) + words(len(images))
            wsvec += "".join(words(*image) for image in images)
    title, cell = " written on 1Jan2025 at 12:00:00\n", [words(*vector) for vector in CELL]
    spread = "  WF centre and spread    1  ({:10.6f},{:10.6f},{:10.6f} )     1.9\n".format
    return {
        "_hr.dat": title + head + hr,
        "_tb.dat": title + "".join(cell) + head + tb + places,
        "_wsvec.dat": "## written with use_ws_distance=.true.\n" + wsvec,
        ".wout": "   Lattice Vectors (Ang)\n"
        + "".join(f"  a_{i + 1} {vector}" for i, vector in enumerate(cell))
        + f" Initial State\n{spread(9, 9, 9) * 2} Final State\n"
        + "".join(spread(*centre) for centre in CENTRES)
        + "  Sum of centres and spreads (  1.5,  0.0,  0.0 )     3.8\n",
        ".win": "!spinors = true\nBegin Unit_Cell_Cart\nBohr\n"
        + "".join(words(*vector / 0.52917721) for vector in CELL)
        + "End Unit_Cell_Cart\n",
        "_centres.xyz": "3\ntitle\n" + "".join(f"X {words(*c)}" for c in CENTRES) + "Xe 1 1 1\n",
    }


@pytest.fixture
def wannier(tmp_path):
    """Writes the files with these endings, and reads the first."""

    def wannier(*endings, edit=lambda text: text, **options):
        for ending in endings:
            (tmp_path / f"x{ending}").write_text(edit(wannier_files()[ending]), "utf-8")
        return Lattice.from_wannier90(tmp_path / f"x{endings[0]}", **options)

    return wannier


@pytest.mark.parametrize(
    "endings", [["_tb.dat"], ["_hr.dat", ".wout"], ["_hr.dat", ".win", "_centres.xyz"]]
)
def test_wannier90_model_cell_and_centres(wannier, tmp_path, endings):
    lattice = wannier(*endings, fermi_energy=7.5)
    assert np.allclose(lattice.fourier(K), Lattice(CELL, MODEL).fourier(K) - 7.5 * np.eye(2))
    assert np.allclose(lattice.units, CELL) and np.allclose(lattice.orbital_positions, CENTRES)
    assert not lattice.spinful
    assert repr(Lattice.from_wannier90(tmp_path / "x")) == repr(lattice)


def test_wannier90_images_share_an_element(wannier):
    lattice = wannier("_tb.dat", "_wsvec.dat")
    assert np.array_equal(lattice.hoppings[1, 2, 0], [[-0.25, 0], [0, 0]])
    assert np.array_equal(lattice.hoppings[1, 0, 0] + lattice.hoppings[1, 2, 0], HOP)
    applied = wannier(
        "_tb.dat", "_wsvec.dat", edit=lambda t: t.replace("use_ws_distance", "write_ndegen_applied")
    )
    assert set(applied.hoppings) == set(MODEL)


def test_wannier90_units_spin_and_rounding(wannier):
    with pytest.raises(InputError, match=r"no x\.wout or x\.win .*`units=`"):
        wannier("_hr.dat")
    plane = wannier("_hr.dat", ".wout", units=np.eye(2))
    assert plane.ndim == 2 and np.allclose(plane.orbital_positions[1], [0.5, 0, -0.5])
    with pytest.raises(InputError, match=r"hoppings of up to 0\.25 along a further"):
        wannier("_hr.dat", "_wsvec.dat", units=[[1]])
    assert wannier("_hr.dat", ".win", edit=lambda text: text.replace("!spin", "spin")).spinful
    rounded = wannier("_hr.dat", edit=lambda text: text.replace("1.500000", "1.500001", 1))
    assert rounded.hoppings[1, 0, 0][1, 1] == pytest.approx(0.75, abs=1e-6)
    with pytest.warns(LiouvillianWarning, match="1 centre"):
        wannier("_hr.dat", ".wout", edit=lambda text: text.replace("spread    1  (  1.5", "", 1))


@pytest.mark.parametrize(
    ("ending", "old", "new", "message"),
    [
        ("_hr.dat", "    3\n", "    4\n", "line 5: -1 stands for an integer"),
        ("_hr.dat", "    7.000000", "************", "line 9: .* 6 column"),
        ("_hr.dat", "7.000000", "NaN", "line 9: column 6 holds 'NaN'"),
        ("_hr.dat", "1.500000", "1.600000", "line 8: the model is not Hermitian"),
        ("_hr.dat", "0    2    2    8", "0    1    2    8", "line 11: .* given again"),
        ("_hr.dat", "0    2    2    8", "0    3    2    8", "line 12: 3 stands for"),
        ("_wsvec.dat", "   -1    0    0", "   -2    0    0", "line 2: .* not in the model"),
        ("_wsvec.dat", "    0    2    0", "    0    3    0", "line .*no partner"),
        (".wout", "4.000000", "4.0x", "line 3: .* no vector"),
    ],
)
def test_wannier90_damage_is_named_with_its_line(wannier, tmp_path, ending, old, new, message):
    wannier("_hr.dat", ".wout")
    (tmp_path / f"x{ending}").write_text(wannier_files()[ending].replace(old, new, 1))
    with pytest.raises(InputError, match=f"x{ending}', {message}"):
        Lattice.from_wannier90(tmp_path / "x")


@pytest.mark.parametrize("ending", ["_hr.dat", "_tb.dat", "_wsvec.dat"])
def test_wannier90_truncation_is_named(wannier, tmp_path, ending):
    wannier("_hr.dat", ".wout")
    lines = wannier_files()[ending].splitlines(keepends=True)
    (tmp_path / f"x{ending}").write_text("".join(lines[:-1]))
    with pytest.raises(InputError, match=f"line {len(lines) - 1}: the file is truncated"):
        Lattice.from_wannier90(tmp_path / ("x_tb.dat" if ending == "_tb.dat" else "x"))


@pytest.mark.triqs
def test_wannier90_equals_the_reader_of_triqs():
    from triqs.lattice.utils import parse_hopping_from_wannier90_hr_dat as parse

    path = reference.public("svo_hr.dat")
    lattice = Lattice.from_wannier90(path)
    assert np.abs(lattice.fourier(K) - Lattice(CELL, parse(path)[0]).fourier(K)).max() < 1e-10
    assert np.allclose(lattice.units, 3.85856 * np.eye(3))


@pytest.mark.parametrize(("ndim", "spinful"), [(1, False), (3, True)])
def test_a_saved_lattice_comes_back(tmp_path, ndim, spinful):
    lattice = Lattice(CELL[:ndim], MODEL, CENTRES, ["d", "pé"], spinful=spinful)
    save(tmp_path / "a.h5", lattice, "model/lattice")
    found = load(tmp_path / "a.h5", "model/lattice")
    assert (found.spinful, found.orbital_names) == (spinful, ("d", "pé"))
    assert np.array_equal(found.orbital_positions, CENTRES)
    assert np.array_equal(found.fourier(K[:, :ndim]), lattice.fourier(K[:, :ndim]))


@pytest.mark.triqs
def test_triqs_reads_a_saved_lattice(tmp_path):
    from h5 import HDFArchive
    from triqs.lattice.tight_binding import TBLattice

    lattice = Lattice(CELL[:2], MODEL, CENTRES, spinful=True)
    save(tmp_path / "a.h5", lattice, "lattice")
    with HDFArchive(str(tmp_path / "a.h5"), "r") as archive:
        found = archive["lattice"]
    assert isinstance(found, TBLattice)
    assert np.allclose(found.fourier(K * [1, 1, 0]), lattice.fourier(K[:, :2]))


WN, W = np.pi * (2 * np.arange(12) + 1) / 12.5, np.linspace(-5.5, 5.5, 12)
DIMER = [[1, 2], [2, 1]]


def dimer(z):
    """(n_w, 2, 2), with the elements `DIMER`."""
    even, odd = 2 / (z - 1), 2 / (z + 2)
    return np.stack([2 + even + odd, even - odd], axis=1)[:, np.array(DIMER) - 1]


SIGMA = dimer(1j * WN)
TABLE = np.c_[WN, SIGMA[:, 0].copy().view(float)]


def table_text(table=TABLE, fmt="%.9e", **options):
    np.savetxt(text := io.StringIO(), table, fmt, **options)
    return text.getvalue()


@pytest.fixture
def text(tmp_path):
    def text(content, **options):
        (tmp_path / "s.dat").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return load_sigma(tmp_path / "s.dat", **{"pattern": DIMER, **options})

    return text


def assert_is_sigma(found):
    assert found.beta == 12.5
    assert np.allclose(found.w[-12:].imag, WN) and np.allclose(found.data[-12:], SIGMA)


PLAIN, SWAPPED = table_text(), TABLE[:, [0, 2, 1, 4, 3]]
TEXTS = {
    "plain": PLAIN,
    "titles": f"U = 5.0, beta = 12.5\n12 2\n\nwn ReS11 ImS11 ReS12 ImS12\n{PLAIN}\n# end\n",
    "windows": ("# é\n" + PLAIN).replace("\n", "\r\n").encode("utf-16"),
    "code page": ("! é\n" + PLAIN).replace("\n", " % \r").replace("%", "!").encode("cp1252"),
    "fortran": PLAIN.replace("e", "D").replace(" -", "-"),
    "fortran's complex": table_text(fmt="%.9f (%.9f,%.9f) (%.9f, %.9f)"),
    "pandas": "0,1,2,3,4\n" + table_text(delimiter=","),
    "spreadsheet": table_text(delimiter=";", newline=";\n").replace(".", ",") + ";;;;;\n",
    "decimal commas": table_text(delimiter="\t").replace(".", ","),
    "quoted": table_text(fmt='"%.9f"', delimiter=";").replace(".", ",").replace(";", ","),
    "a column of words": PLAIN.replace("\n", " up\n"),
    "complex": table_text(np.c_[1j * WN, SIGMA[:, 0]]),
    "Im first, as labelled": table_text(SWAPPED, header="w Im(S1) Re(S1) Im(S2) Re(S2)"),
    "all Re first": table_text(TABLE[:, [0, 1, 3, 2, 4]], header="w re_1 re_2 im_1 im_2"),
    "both signs": table_text(np.r_[TABLE, TABLE * [-1, 1, -1, 1, -1]]),
    "descending, few digits": table_text(TABLE[::-1], ["%.3f"] + ["%.9f"] * 4),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_however_it_was_saved(text, name):
    assert_is_sigma(text(TEXTS[name]))


def test_text_with_indices_errors_or_no_frequencies(text):
    n = np.arange(12)
    assert_is_sigma(text(table_text(np.c_[n, TABLE[:, 1:]]), beta=12.5))
    assert_is_sigma(text(table_text(TABLE[:, 1:]), beta=12.5))
    assert_is_sigma(text(table_text(np.c_[n, SWAPPED, n * np.nan]), columns=[2, 4, 3, 6, 5]))
    assert text(table_text(TABLE[[1, 2, 7]]), beta=12.5).n.tolist() == [1, 2, 7]


def test_an_even_real_grid_is_no_matsubara_grid(text):
    sigma = dimer(W + 0.5j)
    found = text(table_text(np.c_[W, sigma.reshape(12, 4).copy().view(float)]), pattern=None)
    assert np.array_equal(found.w, W) and np.allclose(found.data, sigma)


def test_patterns(text):
    a, b = SIGMA[:, 0].T
    assert np.allclose(text(PLAIN, pattern="diagonal").data[:, 1], np.c_[0 * a, b])
    assert np.allclose(text(PLAIN, pattern=[[1, -2], [0, 1]]).data[:, :, 1], np.c_[-b, a])
    full = table_text(np.c_[TABLE, TABLE[:, 3:] / 2, TABLE[:, 1:3]])
    assert np.allclose(text(full, pattern="by_column").data[:, 1, 0], b)
    with pytest.warns(LiouvillianWarning, match="row by row"):
        assert np.allclose(text(full, pattern=None).data[:, 0, 1], b)


def with_cell(row, column, cell):
    lines = [line.split() for line in PLAIN.splitlines()]
    lines[row][column] = cell
    return "# title\n" + "".join(" ".join(line) + "\n" for line in lines)


REFUSED = {
    "line 12: .* has 3 column.*truncated": (PLAIN[:-35], {}),
    "line 5: column 3 holds '\\*\\*'": (with_cell(3, 2, "**"), {}),
    "line 2: column 1 holds 'NaN'": (with_cell(0, 0, "#REF!"), {}),
    "line 2: .* has 6 column": (with_cell(0, 0, "about 0.25"), {}),
    "line 1: column 2 holds 'nan'": ("0.01 nan nan nan nan\n" + PLAIN, {}),
    "line 3: column 2 holds '2.1\\(3\\)'": (with_cell(1, 1, "2.1(3)"), {}),
    "line 6: 2.4 is no Matsubara": (with_cell(4, 0, "2.4"), {}),
    "line 13: the frequency 0.251327 comes again": (PLAIN + PLAIN, {}),
    "no Matsubara frequency of beta = 13": (PLAIN, {"beta": 13}),
    "are integers, from 1": (table_text(np.c_[1:13, TABLE[:, 1:]]), {"beta": 12.5}),
    "line 1: there are 6 column": (table_text(np.c_[0:12, TABLE]), {"beta": 12.5}),
    "fill no square matrix": (PLAIN, {"pattern": None}),
    "places the elements \\[1\\]": (PLAIN, {"pattern": [[0, 1], [1, 0]]}),
    "has the columns 1 to 5": (PLAIN, {"columns": [0, 1, 2]}),
    "Im Sigma before Re.*\\[1, 3, 2, 5, 4\\]": (table_text(SWAPPED), {}),
    "line 3: .* out of order": (
        table_text(np.c_[W[[0, 2, 1, *range(3, 12)]], -(W**2), -(W**2)]),
        {"pattern": None},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_damaged_or_ambiguous_is_named(text, message):
    content, options = REFUSED[message]
    with pytest.raises(InputError, match=message):
        text(content, **options)


def test_doubts_about_a_table(text):
    with pytest.warns(LiouvillianWarning, match="line 12: .*truncated within its last number"):
        text(PLAIN[:-5])
    with pytest.warns(LiouvillianWarning, match="only the first tends to zero"):
        text(table_text(SWAPPED - [0, 0, 9, 0, 0]))


BOTH_SIGNS = np.r_[SIGMA[::-1].conj(), SIGMA]
PAIRED = SIGMA[..., None].view(float)
ARRAYS = {
    "table": ({"": TABLE}, {"pattern": DIMER}),
    "table by row": ({"": TABLE.T}, {"pattern": DIMER}),
    "complex table": ({"": np.c_[WN, SIGMA[:, 0]]}, {"pattern": DIMER}),
    "matrices": ({"": BOTH_SIGNS}, {"beta": 12.5}),
    "one spin": ({"": np.array([0 * SIGMA, SIGMA])}, {"key": "[1]", "w": WN}),
    "found by itself": ({"iw": 1j * WN, "Sigma": SIGMA, "G": SIGMA / 2, "beta": 12.5}, {}),
    "without names": ({"arr_0": WN, "arr_1": SIGMA.T}, {}),
    "indices": ({"n": np.arange(12), "s": PAIRED, "beta": 12.5}, {}),
    "Re and Im": ({"w": WN, "a": SIGMA.real, "b": SIGMA.imag}, {"key": ["a", "b"]}),
    "fields": ({"s": SIGMA.copy().view([("re", float), ("im", float)]), "T": 12.5}, {"beta": "T"}),
    "orbital, spin, orbital, spin": (
        {"siw": np.einsum("wab,st->asbtw", BOTH_SIGNS, np.eye(2)), "x": np.r_[-WN[::-1], WN]},
        {"key": "siw[:, 1, :, 1]", "w": "x"},
    ),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays(tmp_path, name):
    arrays, options = ARRAYS[name]
    if "" in arrays:
        np.save(tmp_path / "s.npy", arrays[""])
    else:
        np.savez_compressed(tmp_path / "s.npz", **arrays)
        with h5py.File(tmp_path / "s.h5", "w") as file:
            file.update(arrays)
    for path in tmp_path.iterdir():
        assert_is_sigma(load_sigma(path, **options))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"w": WN, "sigma_up": SIGMA, "sigma_dn": SIGMA}, "name the self-energy with `key=`"),
        ({"s": SIGMA}, "has no frequencies"),
        ({"w": WN, "omega": W, "s": SIGMA}, "name one with `w=`"),
        ({"w": WN, "s": np.array([SIGMA] * 3)}, "take one spin or iteration"),
        ({"w": WN, "s": SIGMA * np.nan}, "NaN"),
        ({"s": np.array({"up": SIGMA})}, "Python objects"),
    ],
)
def test_arrays_that_leave_a_doubt(tmp_path, arrays, message):
    np.savez(tmp_path / "s.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load_sigma(tmp_path / "s.npz")
