"""The methods that a result and a result in blocks share, because currents add up."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.parallel import Ranks
from .._schemes.block import Block
from .hall import hall_coefficient
from .topology import chern_number
from .transport import conductivity, thermopower


class Response:
    """Transport and topology of the blocks in `_states`, taken together."""

    def _states(self) -> list[Block]:
        raise NotImplementedError

    def conductivity(
        self,
        omega: ArrayLike,
        beta: float,
        kmesh: Any = None,
        *,
        comm: Any = None,
        progress: bool = False,
    ) -> np.ndarray:
        """The real, symmetric conductivity in Cartesian axes, (n_omega, dimension, dimension).

        This is the bubble, without vertex corrections::

            sigma_ab(O) = pi / V integral dw [f(w) - f(w + O)] / O
                          mean_k tr[v_a A(k, w) v_b A(k, w + O)]

        V is the volume of a cell, and v = dH/dk includes the orbitals' positions. A is the result's
        own, so eta and `broadening` scatter: a width gamma gives a Drude peak with
        1 / tau = 2 gamma. The optical sum rule holds if Sigma is local. If Sigma depends on k it
        need not, since v stays bare. An unfolded result gives the value of its enlarged cell.
        The dc value is only as good as Im Sigma near w = 0, which Matsubara data hardly fix.

        Each block counts once, so double the value of one spin's block. With e = hbar = 1, the unit
        is e^2 / hbar = 2.434e-4 S times the lattice's unit of length to the power 2 - dimension:
        24341 S/cm for a 3D lattice in Angstrom.

        Parameters
        ----------
        omega : float or (n_omega,) array_like
            The photon's energies; 0 gives the dc limit. The integral has its own frequencies, and
            a sampled self-energy must be known up to ``|w| = omega + 8 / beta``.
        beta : float
            The inverse temperature of the Fermi function f. It does not change Sigma.
        kmesh : MeshBrZone, int or tuple of int, optional
            Its points are n / N, and it is taken unchecked. By default a mesh is doubled until the
            tensor moves by less than 0.5 %, with a warning if it stays uncertain by over 1 %.
        """
        with Ranks(comm, progress) as ranks:
            return conductivity(self._states(), omega, beta, kmesh, ranks)

    def hall_coefficient(
        self, beta: float, kmesh: Any = None, *, comm: Any = None, progress: bool = False
    ) -> float:
        """The weak-field ``R_H = rho_yx / B``, which is -1 / n for a dilute band of electrons.

        The field is along z, or across the layers of a 2D cluster on a 3D lattice. In a plane,
        ``R_H = sigma_xy / (B det sigma)``, with sums over bands and blocks of::

            sigma_ab     =  pi / V       integral dw (-df/dw) mean_k A^2 u_a u_b
            sigma_xy / B = -pi^2 / (3 V) integral dw (-df/dw) mean_k A^3
                                         [u_x^2 m_yy + u_y^2 m_xx - 2 u_x u_y m_xy]

        Here u and m are the first and second derivatives in k of ``e_k + Re Sigma_k(w)``. For a
        local Sigma this is the bubble of `conductivity`. Otherwise u is not its bare v: sharp
        pockets then count their area, whatever their quasiparticle weight. The derivatives of Sigma
        are faded out near zeros of G, which carry no current, and DCA's steps have none. For broad
        spectra this extends the quasiparticle formula, and is no controlled approximation.

        Orbitals that mix differently at each k have an interband Hall effect, and are refused.
        That includes order on an enlarged cell. There `unfolded()` counts the pockets of the folded
        bands, and refuses only if the interband terms that it leaves out exceed about 5 %.

        n counts the electrons of these blocks in a volume, so halve the value of one spin's block.
        The unit is that volume over e: 6.2415e-12 m^3/C for a 3D lattice in Angstrom. `beta` and
        `kmesh` are as for `conductivity`.
        """
        with Ranks(comm, progress) as ranks:
            return hall_coefficient(self._states(), beta, kmesh, ranks)

    def thermopower(
        self, beta: float, kmesh: Any = None, *, comm: Any = None, progress: bool = False
    ) -> np.ndarray:
        """The Seebeck tensor ``S = -L_0^-1 L_1`` in Cartesian axes, (dimension, dimension).

        L_n is the dc `conductivity` with ``(beta w)^n`` under its integral, summed over blocks. S
        is negative for electrons, and its unit is k_B / e = 86.17 microvolt per kelvin. It is 0
        along a direction in which nothing hops. `beta` and `kmesh` are as for `conductivity`.
        """
        with Ranks(comm, progress) as ranks:
            return thermopower(self._states(), beta, kmesh, ranks)

    def chern_number(self, *, comm: Any = None, progress: bool = False) -> int:
        """The integral of `berry_curvature` over a 2D zone, over 2 pi, summed over blocks.

        The mesh refines itself where the gap is small. This warns, and the number means nothing,
        if the gap of ``-G^-1(k, 0)`` closes or Im Sigma fills it. It also warns if zeros of G lie
        about as near to w = 0 as its poles, as in a Mott insulator: the number then need not be
        the Hall conductance, which otherwise is ``sigma_xy = -C e^2 / h``.
        """
        with Ranks(comm, progress) as ranks:
            return sum(chern_number(block, ranks) for block in self._states())
