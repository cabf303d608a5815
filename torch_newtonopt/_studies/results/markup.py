"""Writes a table of text as Markdown or LaTeX, so that every cell shows as it was given."""

from collections.abc import Mapping, Sequence

from tabulate import tabulate

# Not every dialect of Markdown takes a backslash before the last five, but all take entities.
_MARKDOWN = {
    **{character: "\\" + character for character in "\\|_*`[]"},
    **{character: f"&#{ord(character)};" for character in "&<>~$"},
}
# pdfLaTeX stops at these characters, which labels such as "β=0.9" are likely to have.
_SYMBOLS = (
    "αalpha βbeta γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi "
    "ρrho σsigma τtau υupsilon φvarphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi "
    "ΣSigma ΦPhi ΨPsi ΩOmega ≤leq ≥geq ≠neq ≈approx ∞infty ∇nabla"
)
_LATEX = {
    **{entry[0]: f"$\\{entry[1:]}$" for entry in _SYMBOLS.split()},
    **{character: "\\" + character for character in "&%$#_{}"},
    # At the head of a row, these would be read as arguments of the line break before it.
    **{character: "{" + character + "}" for character in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}

Rows = Sequence[Sequence[str]]  # the first is the header


def plain(rows: Rows) -> str:
    header = [name.replace(" ", "\n", 1) for name in rows[0]]
    return _table([header, *rows[1:]], "simple")


def markdown(rows: Rows) -> str:
    return _table(_escaped(rows, _MARKDOWN), "pipe")


def latex(rows: Rows) -> str:
    return _table(_escaped(rows, _LATEX), "latex_raw")


def _escaped(rows: Rows, escapes: Mapping[str, str]) -> Rows:
    """Return the cells with their special characters replaced, and each on one line."""
    table = {ord(character): text for character, text in escapes.items()}
    return [[" ".join(cell.split()).translate(table) for cell in row] for row in rows]


def _table(rows: Rows, style: str) -> str:
    align = ("left", *["right"] * (len(rows[0]) - 1))
    return tabulate(rows[1:], rows[0], style, disable_numparse=True, colalign=align)
