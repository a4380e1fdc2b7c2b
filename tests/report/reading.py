"""Read a report as a user would."""

from functools import cache

from tests.support import rdataset


def number(table, quantity, **where):
    rows = table.estimates.query("quantity == @quantity")
    for column, value in where.items():
        rows = rows[rows[column] == value]
    assert len(rows) == 1
    return rows.iloc[0]


def flat(table):
    return " ".join(str(table).split())


@cache
def colon():
    return rdataset("survival", "colon").query("etype == 2")
