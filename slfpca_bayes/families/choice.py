"""The families by name."""

from slfpca_bayes.families.binary import Binary
from slfpca_bayes.families.family import Family
from slfpca_bayes.families.gamma import Gamma
from slfpca_bayes.families.gaussian import Gaussian
from slfpca_bayes.families.lognormal import Lognormal
from slfpca_bayes.families.negative_binomial import NegativeBinomial
from slfpca_bayes.families.ordinal import Ordinal
from slfpca_bayes.families.poisson import Poisson
from slfpca_bayes.families.student import Student

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "student": Student,
    "ordinal": Ordinal,
    "binary": Binary,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "lognormal": Lognormal,
}
