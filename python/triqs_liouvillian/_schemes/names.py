"""The schemes by name. No other module spells one."""

from .._base.checks import one_of
from .block import Block, Scheme
from .consensus import ConsensusScheme
from .liouvillian import LiouvillianScheme
from .traditional import CumulantScheme, GreenScheme, SigmaScheme, StepScheme

LIOUVILLIAN = LiouvillianScheme("liouvillian", "Liouvillian")
CUMULANT = CumulantScheme("cumulant", "cumulant")
GREEN = GreenScheme("green", "Green's function")
STEP = StepScheme("none", "no interpolation")
#: It applies to every form of self-energy and every geometry.
SIGMA = SigmaScheme("sigma", "self-energy")

#: From the crudest to the finest, as a comparison lists them.
SCHEMES = {
    scheme.name: scheme
    for scheme in (
        STEP,
        SIGMA,
        CUMULANT,
        GREEN,
        LIOUVILLIAN,
        ConsensusScheme("consensus", "consensus", GREEN, LIOUVILLIAN),
    )
}


def scheme_named(name: object, argument: str = "scheme") -> Scheme:
    """The scheme that `name` spells, in any letter case."""
    return SCHEMES[one_of(name, argument, SCHEMES)]


def title_of(name: str) -> str:
    """What tables and figures call the scheme `name`. Any other name stays as it is."""
    return SCHEMES[name].title if name in SCHEMES else name


def applicable(*blocks: Block) -> list[Scheme]:
    """The schemes that apply to all of `blocks`."""
    return [scheme for scheme in SCHEMES.values() if not any(map(scheme.obstacle, blocks))]
