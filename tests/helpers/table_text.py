"""Writing tables as text, as programs and people save them."""


def text(header, *columns, separator=","):
    rows = [separator.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def quoted(values):
    return [f'"{value}"' for value in values]
