"""Readers that return plain rows, and a seeded writer of tables in every dialect."""

import bz2
import csv
import gzip
import io
import json
import random
import warnings
import zipfile

from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import read_local, read_spark


def rows_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def read(data, session=None, ratings=True, events=False, **options):
    """The rows in order, and the warnings; on Spark if there is a session."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if session is None:
            rows = rows_of(
                read_local(data, ReadOptions(**options), ratings=ratings, events=events).table
            )
        else:
            frame = read_spark(
                data, ReadOptions(**options), session, ratings=ratings, events=events
            ).frame
            found = frame.collect()
            if "order" in frame.columns:
                assert len({row.order for row in found}) == len(found)
                found.sort(key=lambda row: row.order)
            rows = [tuple(row[: len(row) - ("order" in frame.columns)]) for row in found]
    return rows, [str(w.message) for w in caught if w.category.__name__ == "DataWarning"]


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


ID_POOLS = [
    [0, 1, 2, 17, 900, -4],
    [2**63 - 1, 2**63 - 2, -(2**63), 2**53 + 1],
    ["007", "7", "07", "+7", "0x1F", "1e3"],
    ["NA", "null", "nan", "None", "true"],
    ["Zoë", "José", "Müller", "crème brûlée", "€uro"],
    ["東京", "Привет", "🙂", "עברית"],
    ['say "hi"', "a,b", "a;b", "a|b", "two  spaces", "tab\there", "two\nlines", "#tag"],
]
HEADERS = [
    ("user", "item", "rating"),
    ("userId", "movieId", "rating"),
    ("User-ID", "ISBN", "Book-Rating"),
    ("USER_ID", "Product Id", "Score"),
]


def random_file(seed, count=None, headed=0.7):
    """Some rows, and the name and bytes of a file that holds them in a random dialect."""
    rng = random.Random(seed)
    pools = [rng.choice(ID_POOLS) for _ in range(2)]
    count = count or rng.randint(8, 40)
    ids = [[pool[n] if n < len(pool) else rng.choice(pool) for n in range(count)] for pool in pools]
    values = [rng.choice([0, 1, 5, -1, 3.5, 0.25, 1e-12, 123456.75]) for _ in range(count)]
    rows = [(*pair, float(value)) for *pair, value in zip(*ids, values, strict=True)]
    names = rng.choice(HEADERS)
    if rng.random() < 0.15:
        escape = rng.random() < 0.5
        records = (dict(zip(names, row, strict=True)) for row in rows)
        text, name = "".join(json.dumps(r, ensure_ascii=escape) + "\n" for r in records), "a.jsonl"
    else:
        text, name = _delimited(rng, rows, names, headed), "a.csv"
    if rng.random() < 0.3:
        text = text.rstrip("\r\n")
    try:
        content = text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    except UnicodeEncodeError:
        content = text.encode()
    suffix = rng.choice(["", "", "", ".gz", ".bz2", ".zip"])
    packers = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".zip": lambda c: zipped(a=c)}
    return rows, name + suffix, packers[suffix](content)


def _delimited(rng, rows, names, headed):
    delimiter = rng.choice([",", "\t", ";", "|", " ", "::"])
    mark, end = rng.choice([".", ".", ","]), rng.choice(["\n", "\r\n"])
    table = [[str(user), str(item), f"{value!r}".replace(".", mark)] for user, item, value in rows]
    header = list(names)
    if rng.random() < 0.5:
        header.append("timestamp")
        table = [[*row, str(964982703 + n)] for n, row in enumerate(table)]
    above = ""
    if rng.random() < headed:
        order = rng.sample(range(len(header)), len(header))
        table = [[row[at] for at in order] for row in [header, *table]]
        if rng.random() < 0.3:
            table = [[str(n - 1) if n else "", *row] for n, row in enumerate(table)]
        above = rng.choice(["", "", f"Ratings export{end}{end}", f"# one, two{end}# three{end}"])
    quoting, lines = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), []
    for row in table:
        cells = []
        for cell in row:
            special = set(cell) & set(f'"\n\t{delimiter}') or (cell == "" and delimiter == " ")
            quote = special or quoting == csv.QUOTE_ALL
            cells.append('"' + cell.replace('"', '""') + '"' if quote else cell)
        lines.append(delimiter.join(cells) + end * (2 if rng.random() < 0.05 else 1))
    return above + "".join(lines)
