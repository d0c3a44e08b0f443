"""Users' text, made safe for each place where it is shown."""

import re
import unicodedata

# A spreadsheet may start a new cell after a semicolon or a tab, depending on its language.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_STARTS_FORMULA = re.compile(_CELL_START + r"""(?=[\s"]*[-=+@'\uff1d\uff0b\uff0d\uff20]|[\t\r])""")
_GUARD = re.compile(_CELL_START + "'")
_UNPRINTABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
_NOT_IN_XML = "\ufffe\uffff"
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    # At the start of a row these would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
}
# Latin letters that pdfLaTeX's default font encoding lacks.
_NOT_IN_LATEX = frozenset("«»ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ")


def guard_cell(text: str) -> str:
    """Put an apostrophe wherever a spreadsheet would start to read a formula."""
    return _STARTS_FORMULA.sub("'", text)


def unguard_cell(text: str) -> str:
    """Undo `guard_cell`."""
    return _GUARD.sub("", text)


def printable(text: str) -> str:
    """Spell out control characters, which could move a terminal's cursor or reorder a line."""
    return "".join(ascii(sign)[1:-1] if _is_unprintable(sign) else sign for sign in text)


def _is_unprintable(sign: str) -> bool:
    return unicodedata.category(sign) in _UNPRINTABLE or sign in _NOT_IN_XML


def markdown(text: str) -> str:
    """Text that no Markdown viewer takes for emphasis, a link, HTML, maths or the end of a cell."""
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_\[\]|$~^@]", r"\\\g<0>", text)


def latex(text: str) -> str:
    """Text that pdfLaTeX sets as typed. A character that its default fonts lack shows as its code point."""
    escaped = "".join(_latex_sign(sign) for sign in unicodedata.normalize("NFC", printable(text)))
    return re.sub("-(?=-)", "-{}", escaped)


def _latex_sign(sign: str) -> str:
    if sign > "\u017f" or sign in _NOT_IN_LATEX:
        return f"{{[}}U+{ord(sign):04X}]"
    return _LATEX.get(sign, sign)
