"""The ways in which people save a table of x, y and a value."""


def _spelled(separator=",", top="x,y,f\n", mark=".", ending="\n", encoding="utf-8", quote=""):
    def write(table):
        cells = ([f"{quote}{x!r}{quote}".replace(".", mark) for x in row] for row in table.tolist())
        text = top.replace(",", separator) + "".join(separator.join(row) + "\n" for row in cells)
        return text.replace("\n", ending).encode(encoding)

    return write


SPELLINGS = {
    "plain": _spelled(),
    "no header": _spelled(top=""),
    "semicolons": _spelled(";"),
    "tabs": _spelled("\t"),
    "spaces": _spelled("  ", top="# x,y,f\n"),
    "decimal commas": _spelled(";", mark=","),
    "quoted decimal commas": _spelled(mark=",", quote='"'),
    "byte-order mark": _spelled(top="", encoding="utf-8-sig", ending="\r\n"),
    "utf-16": _spelled("\t", mark=",", encoding="utf-16", ending="\r\n"),
    "blank rows": _spelled(ending="\n\n,,\n"),
    "title": _spelled(";", top="Température 2024,,\n\nX (m),Y (m),f\n", encoding="cp1252"),
}
