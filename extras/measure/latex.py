"""A table as LaTeX, for `\\input` in a paper that uses the packages booktabs and graphicx."""

from collections.abc import Sequence

_ESCAPES = {sign: "\\" + sign for sign in "&%$#_{}"}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"±": r"$\pm$", "`": "", "\n": " "}


def _text(plain: str) -> str:
    return plain.translate(str.maketrans(_ESCAPES))


def _line(cells: Sequence[str]) -> str:
    return "    " + " & ".join(map(_text, cells)) + r" \\"


def table(caption: str, columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    caption = " ".join(caption.split())
    lines = [
        f"% {caption}",
        r"% It needs \usepackage{booktabs,graphicx}.",
        r"\begin{table}",
        r"  \centering",
        rf"  \caption{{{_text(caption)}}}",
        r"  \resizebox{\linewidth}{!}{%",  # else the last columns run off the page
        rf"  \begin{{tabular}}{{l{'r' * (len(columns) - 1)}}}",
        r"    \toprule",
        _line(columns),
        r"    \midrule",
        *map(_line, rows),
        r"    \bottomrule",
        r"  \end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
