"""A family in the saved file."""

from typing import Any

from slfpca_bayes.families.choice import FAMILIES
from slfpca_bayes.families.family import Family
from slfpca_bayes.saving.file import as_tuple

# Each family's own keys in the file, and the field that each fills.
_FAMILY_FIELDS = {
    "gaussian": {"step": "step", "bounds": "bounds"},
    "student": {"step": "step", "bounds": "bounds"},
    "ordinal": {"codes": "codes", "given": "given"},
    "binary": {"codes": "codes", "given": "given"},
    "poisson": {"typical": "typical"},
    "negative_binomial": {"typical": "typical", "dispersion_power": "dispersion_power"},
    "gamma": {"typical": "typical"},
    "lognormal": {"step": "step", "bounds": "bounds"},
}


def write_family(family: Family) -> dict[str, Any]:
    own = {key: getattr(family, field) for key, field in _FAMILY_FIELDS[family.name].items()}
    return {"name": family.name, "center": family.center, "unit": family.unit} | own


def read_family(saved: dict[str, Any]) -> Family:
    own = {field: as_tuple(saved[key]) for key, field in _FAMILY_FIELDS[saved["name"]].items()}
    return FAMILIES[saved["name"]](center=saved["center"], unit=saved["unit"], **own)
