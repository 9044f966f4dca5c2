"""Users' subclasses with constructors of their own. With 0.3.0 in ../released, this pickles them with their digests:

PYTHONPATH=../released:tests python -P -m release.subclasses_0_3
"""

import pickle
from pathlib import Path

from opsplit import prox as P
from opsplit.accelerators import Anderson
from opsplit.schemes import PrimalDual

PATH = Path(__file__).with_name("0.3.0") / "subclasses.pickle"


class Named:
    def __init__(self, name, *data, **options):
        super().__init__(*data, **options)
        self.name = name


class Hinge(Named, P.HingeLoss): ...


class Shares(Named, P.Simplex): ...


class Variation(Named, P.TotalVariation): ...


class Scheme(Named, PrimalDual): ...


class Accelerator(Named, Anderson): ...


def parts():
    return [
        *(Hinge("plain", [1, -1]), Hinge("weighted", [1, -1], [2, 3])),
        *(Shares("plain"), Shares("rows", axis=0), Shares("capped", upper=[0.5, 0.75])),
        *(Variation("plain"), Variation("coupled", coupled=True), Variation("colour", axes=(0, 1), coupled=True)),
        *(
            Variation("spaced", spacing=2),
            Scheme("plain"),
            Scheme("relaxed", over_relaxation=1.5),
            Accelerator("plain"),
        ),
    ]


if __name__ == "__main__":
    from opsplit.comparison.identity import digest  # where that release has it
    from release import subclasses_0_3  # so that the pickle names this module

    PATH.write_bytes(pickle.dumps([(part, digest(part)) for part in subclasses_0_3.parts()], protocol=4))
