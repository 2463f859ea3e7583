"""What a structure's name says of it."""

import re

TARGET_KINDS = ("PTV", "CTV", "GTV", "ITV")
# "PTV_70", "2 CTVn" and "iGTV" are targets; "Lung-GTV" and "PTV ring" are not.
TARGET_NAME = re.compile(r"[\W\d_]*[a-z]?[PCGI]TV(?!.*(ring|shell|avoid))", re.IGNORECASE)
BODY_NAME = re.compile(r"body|extern|skin|patient|outline|outer|contour|k(ö|oe)rper|aussen|corps|cuerpo", re.IGNORECASE)


def free_name(name: str, taken: set[str]) -> str:
    return next(new for n in range(1, len(taken) + 2) if (new := name if n == 1 else f"{name}_{n}") not in taken)
