"""The directive `gallery`: a card for each notebook, with its title and its figure tagged "thumbnail"."""

from pathlib import Path

import nbformat
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective


def _card(path: Path) -> str:
    """The figure is the one stored in the notebook, which may not have been run yet in this build."""
    cells = nbformat.read(path, as_version=4).cells
    title = cells[0].source.partition("\n")[0].removeprefix("# ")
    (tagged,) = (cell for cell in cells if "thumbnail" in cell.metadata.get("tags", []))
    figure = next(
        output.data["image/png"] for output in tagged.outputs if "image/png" in output.get("data", {})
    )
    image = f"![](data:image/png;base64,{figure.strip()})"
    return f":::{{grid-item-card}} {title}\n:link: {path.stem}\n:link-type: doc\n\n{image}\n:::\n"


class Gallery(SphinxDirective):
    has_content = True

    def run(self) -> list[nodes.Node]:
        folder = Path(self.env.doc2path(self.env.docname)).parent
        paths = [folder / f"{name}.ipynb" for name in self.content]
        for path in paths:
            self.env.note_dependency(path)
        cards = "".join(map(_card, paths))
        grid = f"::::{{grid}} 1 2 2 2\n:gutter: 3\n:class-container: gallery\n\n{cards}::::\n"
        menu = "\n".join([":::{toctree}", ":hidden:", "", *self.content, ":::"])
        return self.parse_text_to_nodes(grid + menu)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("gallery", Gallery)
    return {"parallel_read_safe": True}
