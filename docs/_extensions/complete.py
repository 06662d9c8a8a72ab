"""Warn of any name that the package exports and the reference lacks."""

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import slfpca_bayes as sb


def _check(app: Sphinx, env: BuildEnvironment) -> None:
    exported = {f"{module.__name__}.{name}" for module in (sb, sb.plots) for name in module.__all__}
    for name in sorted(exported.difference(env.domains.python_domain.objects)):
        logging.getLogger(__name__).warning("%s needs a docstring, and a line in reference.rst", name)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("env-check-consistency", _check)
    return {"parallel_read_safe": True}
