"""Tables for a terminal and for a notebook. The first row is the head; only the ends are shown."""

import html

_MOST_ROWS = 60


def _shortened(cells: list[list[str]]) -> list[list[str]]:
    head, *rows = cells
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [["..."] * len(head)]
    return [head, *rows]


def text_table(cells: list[list[str]], n_labels: int = 1) -> str:
    cells = _shortened(cells)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligns = [str.ljust] * n_labels + [str.rjust] * (len(widths) - n_labels)
    return "\n".join(
        "  ".join(align(cell, n) for align, cell, n in zip(aligns, row, widths, strict=True))
        for row in cells
    )


def html_table(cells: list[list[str]], n_labels: int = 1) -> str:
    def line(row: list[str], n_headers: int) -> str:
        tags = ["th"] * n_headers + ["td"] * (len(row) - n_headers)
        pairs = zip(tags, map(html.escape, row), strict=True)
        return f"<tr>{''.join(f'<{tag}>{cell}</{tag}>' for tag, cell in pairs)}</tr>"

    head, *body = _shortened(cells)
    rows = "".join(line(row, n_labels) for row in body)
    return f"<table><thead>{line(head, len(head))}</thead><tbody>{rows}</tbody></table>"
