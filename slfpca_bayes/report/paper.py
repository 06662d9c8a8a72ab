"""A table of text that goes into a paper as it is."""

from typing import Any

import pandas as pd

# Pandas' own escaping leaves signs that pdfLaTeX refuses or misprints, such as a true minus.
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"−": "$-$", "×": r"$\times$", "<": "$<$", ">": "$>$", "–": "--", "[": "{[}", "*": "{*}"}
)
_MARKDOWN = str.maketrans({sign: f"\\{sign}" for sign in "\\|*_`<$"})


class PaperTable(pd.DataFrame):
    """A DataFrame of text, whose `to_latex` and `to_markdown` escape it and leave out the index.

    ``attrs["note"]`` says how to read it, and ``attrs["words"]`` counts the columns that are not numbers.
    """

    @property
    def _constructor(self) -> type["PaperTable"]:
        return PaperTable

    @classmethod
    def of(cls, heads: list[str], rows: list[list[str]], words: int, note: str = "") -> "PaperTable":
        table = cls(rows, columns=heads, dtype="str")
        table.attrs = {"note": note, "words": words}
        return table

    @property
    def _sides(self) -> list[str]:
        return ["left" if k < self.attrs.get("words", 1) else "right" for k in range(self.shape[1])]

    def _escaped(self, signs: dict[int, str]) -> pd.DataFrame:
        def escaped(text: Any) -> str:
            return str(text).translate(signs)

        return pd.DataFrame(self).map(escaped).rename(columns=escaped)

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """As pandas' own. The document needs the package booktabs."""
        defaults: dict[str, Any] = {"index": False}
        if not options.get("index"):
            defaults["column_format"] = "".join(side[0] for side in self._sides)
        return self._escaped(_LATEX).to_latex(buf, **defaults | options | {"escape": False})

    def to_markdown(self, buf: Any = None, **options: Any) -> Any:
        """As pandas' own, but numbers keep the digits that they have."""
        defaults: dict[str, Any] = {"index": False, "disable_numparse": True}
        if not options.get("index") and len(self):
            defaults["colalign"] = self._sides
        return self._escaped(_MARKDOWN).to_markdown(buf, **defaults | options)
