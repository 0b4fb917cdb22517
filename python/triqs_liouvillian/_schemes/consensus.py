"""The consensus of two schemes that err in opposite directions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .block import Block, Scheme
from .propagator import Propagator
from .traditional import averaged


@dataclass(frozen=True)
class ConsensusScheme(Scheme):
    """The mean of two Green's functions: the superlattice's, and the link-averaged Liouvillian.

    The first gives the chain of Sigma no hopping between clusters, and the second gives it in
    full, so the truth often lies between them. A mean of causal Green's functions is causal.
    """

    green: Scheme
    liouvillian: Scheme

    needs_real_axis = True

    def members(self, block: Block) -> list[Block]:
        plain = replace(block, scheme=self.green, expansion=None, chain=None)
        return [plain, replace(block, scheme=self.liouvillian)]

    def obstacle(self, block: Block) -> str | None:
        return self.green.obstacle(block) or self.liouvillian.obstacle(block)

    def is_causal(self, block: Block) -> bool:
        return True

    def configured(self, block: Block, doubts: list[str]) -> Block:
        linked = replace(block, geometry=averaged(block.geometry, "link"))
        return self.liouvillian.configured(linked, doubts)

    def prepared(
        self, block: Block, z: np.ndarray, doubts: list[str] | None = None
    ) -> tuple[Block, dict[str, Any]]:
        return self.liouvillian.prepared(block, z, doubts)

    def propagator(self, block: Block, z: np.ndarray, free: Propagator) -> Propagator:
        first, second = (member.propagator_at(z) for member in self.members(block))

        def green(k: np.ndarray) -> np.ndarray:
            return (first.green(k) + second.green(k)) / 2

        scratch = first.memory_per_k + second.memory_per_k
        return replace(first, function=green, gives_green=True, scratch=scratch)
