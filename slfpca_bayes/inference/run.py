"""A structure's PyMC model, and its log density."""

import pymc as pm

from slfpca_bayes.inference.initial_fit import initial_fit
from slfpca_bayes.model.graph.building import LOCAL, starting_values
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.tape.density import Density


def density_of(structure: Structure, model: pm.Model) -> Density:
    return Density(model, starting_values(structure, initial_fit(structure)), LOCAL)
