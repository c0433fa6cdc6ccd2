"""Claims tables as people save them: the result of the clean file, or a refusal with the cause and the remedy."""

import datetime
import re

import numpy as np
import openpyxl
import pytest

import finetti as fi
from finetti.files import limits, read_table

AMOUNTS = [75.0, 950.25, 1200.5, 1234567.0]
DAYS = [datetime.date(2020, 3, 4), datetime.date(2021, 12, 1), datetime.date(2020, 1, 31), datetime.date(2019, 5, 6)]
TOTAL = sum(AMOUNTS)


def table(row="{d},{a}", head="Date,Loss\n", foot=""):
    """In `row`, `e` is the amount as much of Europe writes it, and `s` the day as a spreadsheet counts it."""
    lines = []
    for n, place in enumerate((2, 0, 3, 1), 1):
        a, d = AMOUNTS[place], DAYS[place]
        e, s = f"{a:,.2f}".translate(str.maketrans(",.", ".,")), (d - datetime.date(1899, 12, 30)).days
        lines.append(row.format(n=n, a=a, d=d, e=e, s=s, spaced=e.replace(".", "\xa0")) + "\n")
    return head + "".join(lines) + foot


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "claims"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def is_clean(found):
    return found.amounts.tolist() == AMOUNTS and found.dates.tolist() == DAYS


@pytest.mark.parametrize(
    "content",
    [
        table(),
        table(head=""),
        table().replace("\n", "\r"),
        table().replace("\n", "\r\n \r\n,\r\n").encode("utf-8-sig"),
        table("{d}\t{a}", "DATE\tLOSS\n").encode("utf-16"),
        table().encode("utf-16-be"),
        table("{d}|{a}|", "sep=|\nDate|Loss|\n"),
        table("{d}, {a:e}", "Date, Loss \n"),
        table("{d:%d.%m.%Y};{e} €", "Datum;Schadenhöhe\n").encode("cp1252"),
        table("{d:%d/%m/%y};kr. {spaced}", "Dato;Skade\n"),
        table('{d:%m/%d/%Y} 3:05 PM,"${a:,.2f}"'),
        table('"{d:%b %d, %Y}",CHF {a:_}').replace("_", "’"),
        table("{d:%d-%b-%y},{a}").replace("75", "７５"),
        table("{d}T23:59:00+02:00,{a}"),
        table("{d:%Y%m%d},{a}"),
        table("{s},{a}"),
        table('"{n}","{d}","{a}"', '"No","Date","Loss"\n'),
        table("{n}.0,{d},fire\0,{a}", "Claim,Date,Cause,Loss\n,,,-\n"),
        table(foot=f",{TOTAL}\n").replace("75.0\n", "75.0\n,1275.5\n").replace("25\n", "25\nYht. 2,1235517.25\n"),
        table('{d.year}年{d.month}月{d.day}日,"\\{a:,}"', "事故日,損害額\n").encode("cp932"),
        table("{d:%Y/%m/%d},{a}元", "日期,损失金额\n", f"合计,{TOTAL}\n").encode("gbk"),
        table("{d:%Y. %m. %d.},{a}원", "날짜,금액\n").encode("cp949"),
        table("{d:%d.%m.%Y};{spaced} руб.", "Дата;Убыток\n").encode("cp1251"),
        table("{n},{d},{a}", ""),
        table("{d};{spaced} Kč", "Datum;Škoda\n").encode("cp1250"),
        table('"{d}" ,"{a}" '),
        table('{a},"wind,\nhail",{d},{d.year},7{n}{n}{n}91,CL-{n}', "Paid,Cause,When,Year,PolicyNo,Claim\n"),
        table(head="Fire claims, 2019-2021\nExported,2022-01-05\n\nDate,Loss\n,EUR\n"),
        table(head="Claim,Figures\nDate,Loss\n", foot=f"Total,{TOTAL}\n\nSource: claims system\n"),
        table(head=f"Date,Loss\n,{TOTAL}\n"),
        table(foot="Date,Loss\nAverage,309198\n"),
        table("{d},Total loss,{a}", "Date,Type,Loss\n"),
        table(head="```csv\nDate,Loss\n", foot="```\n"),
    ],
)
def test_the_result_is_that_of_the_clean_file(read, content):
    assert is_clean(read(content, dates=True))


@pytest.mark.parametrize(
    "content",
    [
        table("{a}", ""),
        table("{e}", "Skade\n"),
        table("{a:,}", "Loss\n"),
        table("03/04/2020,{a}"),
        table("fire,{a}", "Year,2020\n\nCause,Loss\n", f"Total,{TOTAL}\n"),
        table("{n},{a}", "Claim,2020\n"),
    ],
)
def test_amounts_alone(read, content):
    found = read(content)
    assert found.amounts.tolist() == AMOUNTS and found.dates is None


def test_it_says_what_it_used_and_left_out(read):
    found = read(table(head="Fire claims\n\nDate,Loss\n", foot=f"Sum,{TOTAL}\n"), dates=True)
    assert (found.column, found.date_column, list(found.left_out)) == ("Loss", "Date", [1, 8])
    assert found.remarks == (
        "Read 4 claims from column 'Loss' of claims, with dates from column 'Date'.",
        "Left out row 1: above the table.",
        "Left out row 8: a total.",
    )


@pytest.mark.parametrize(
    ("content", "option", "value", "amounts"),
    [
        ("Paid,Reserved\n1.5,2\n", "column", "PAID", [1.5]),
        ("Loss,loss\n1,2\n", "column", 2, [2]),
        ("Claim no,Date\n1,2020-01-01\n", "column", "1", [1]),
        ('Loss\n950\n"1,234"\n', "decimal", ".", [950, 1234]),
        ("Cause;Loss\nx;950\ny;1.234\n", "decimal", ".", [1.234, 950]),
        ("1,5\n2,7\n", "decimal", ",", [1.5, 2.7]),
        ("Date,Loss\n03/04/2020,5\n", "day_first", True, [5]),
        ("From,To,Loss\n2020-01-01,2020-02-01,5\n", "date_column", "to", [5]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, content, option, value, amounts):
    with pytest.raises(fi.InputError) as caught:
        read(content, dates=True)
    assert caught.value.key == option
    assert read(content, dates=True, **{option: value}).amounts.tolist() == amounts


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("Loss\n", "has no rows"),
        (b"PK\3\4\0\0", "is damaged"),
        (b"\x89PNG\0\0\1\2", "is neither text nor"),
        ("Loss\n0\n0\n", "every amount is zero"),
        ("Loss\n1\n\n-2\n(3)\n4-\n", "rows 4, 5 and 6: the amount -2 is negative"),
        ("Cause,Loss\nx,1\ny,\n", "row 3: has no amount"),
        ("Loss,Age\n,31\n,57\n", "could be in column 'Age' or 'Loss'"),
        *((f"Loss\n{cell}\n1.5\n2\n", "row 2: cannot read") for cell in ("nan", "#REF!", "1_0", "about 3", "5k", "5%")),
        ("n/a\n1.5\n2\n", "row 1: cannot read"),
        (table(head="Date,Loss\n2020-01-01,open\n"), "row 2: cannot read 'open'"),
        ("Loss\n1.5\n1e999\n", "row 3: the amount is too large"),
        ("Loss\n1.5\n2,5\n", "row 3: .* different decimal marks"),
        ("Loss\n$5\n€7\n", "row 3: .* not in the currency"),
        (table(foot="2020-01-01,1,234\n"), "row 6: has 3 cells"),
        (table("{d},{a},", "Date,Loss,\n", "2020-01-01,1,234\n"), "row 6: has 3 cells"),
        ('Cause,Loss\nx,"1\ny,2\n', "row 2: is not valid CSV"),
        ("Loss\n1\n2\n4\n7\n", "row 5: equals the sum"),
        ("Cause,Loss\nx,1\ny,2\nTotal,9\n", "row 4: is labelled like a total"),
        (table(foot="2021-02-30,5\n,6\n"), "rows 6 and 7: cannot read '2021-02-30' as a date"),
        ("Date,Loss\n31/01/2020,1\n01/31/2020,2\n", "write all dates in one way"),
        (table("{d:%y-%m-%d},{a}"), "may begin with the year"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(fi.InputError) as caught:
        read(content, dates=True)
    assert re.search(message, str(caught.value))


def test_a_claim_without_a_date_is_kept_and_pointed_out(read):
    found = read(table("{d},fire,{a}", "Date,Type,Loss\n", ",Total loss,5\n"))
    assert found.amounts.tolist() == [5, *AMOUNTS] and "row 6" in found.remarks[-1]


def test_the_last_row_of_a_long_table_settles_how_the_first_is_read(read):
    found = read("Date;Loss\n" + "01/02/2020;1.250\n" * 3000 + "13/02/2020;2,5\nTotal;1\n", dates=True)
    assert found.amounts.tolist() == [2.5] + [1250] * 3000 and found.left_out == {3003: "a total"}
    assert found.dates[-1] == np.datetime64("2020-02-01")


def workbook(*rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the export"])
    sheet = book.create_sheet("Claims")
    for row in rows:
        sheet.append(row)
    return book


def test_a_workbook(read):
    rows = [[None, day, amount] for day, amount in zip(DAYS, [75, "950,25", *AMOUNTS[2:]], strict=True)]
    book = workbook(["Fire"], [], [None, "Date", "Loss"], *rows, [None, "Total", "=SUM(C4:C7)"])
    assert is_clean(read(book, dates=True))
    book.copy_worksheet(book["Claims"])
    with pytest.raises(fi.InputError, match="sheet: several sheets"):
        read(book)
    assert is_clean(read(book, sheet="claims", dates=True))


def test_the_numbers_of_a_workbook_are_never_ambiguous(read):
    assert read(workbook([1.234], [2.345])).amounts.tolist() == [1.234, 2.345]


@pytest.mark.parametrize("limit", ["TABLE_BYTES", "UNPACKED_BYTES", "ROWS", "COLUMNS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    for content in [workbook([1, 2.5], [2, 3.5])] + [table()] * (limit != "UNPACKED_BYTES"):
        with pytest.raises(fi.InputError, match="the limit of"):
            read(content)
