"""What headings and totals are called in many languages. Words only help: a table is read without them too."""

import re

_AMOUNT = (
    "loss amount paid payment incurred cost severity size reserve betrag schadenhöhe aufwand zahlung montant coût "
    "importe monto importo valor bedrag beløb beløp belopp kwota částka összeg tutar сумма убыт "
    "ущерб выплат ποσό 金額 金额 損害 损失 損失 赔款 賠款 保険金 "
    "금액 손해 보험금"
)
_DATE = "date datum dato fecha päivä tarih dátum дата ημερομηνία 日付 日期 発生日 事故日 年月日 날짜 일자"
_IDENTIFIER = "number nummer numéro número numero numer policy police polizza póliza номер 番号 编号 編號 单号 번호"
_SHORT_IDENTIFIER = (
    "id no nr num n° nº ref index row code zip postcode year yr jahr année año anno ano år jaar rok год month quarter "
    "年 年度 年份 연도"
)
_TOTAL = (
    "total totals totale totaal totalt totaux subtotal sum summe summa suma soma somme gesamt gesamtsumme insgesamt "
    "gesamtergebnis zwischensumme ialt yhteensä razem celkem összesen toplam итого всего σύνολο 合計 合计 "
    "総計 总计 總計 小計 小计 합계 총계 소계 "
    "average mean median count mittelwert moyenne"
)
_MONTHS = (
    "jan jän ene gen янв",
    "feb fév fev фев",
    "mar mär mrz maa mrt мар",
    "apr avr abr апр",
    "may mai maj mag mei мая май",
    "jun juin giu июн",
    "jul juil lug июл",
    "aug aoû aou ago авг",
    "sep set сен",
    "oct okt ott out окт",
    "nov ноя",
    "dec dez déc dic des дек",
)
_MISSING = re.compile(r"(?i)n[./]?a\.?|nan|null|none|unknown|tb[acd]|[+-]?inf(inity)?|#[\w/]+[!?]?|[-–?]+")

TOTALS = (*_TOTAL.split(), "i alt")
FOREIGN = tuple(
    word for word in f"{_AMOUNT} {_DATE} {_IDENTIFIER} {_TOTAL} kč zł руб грн".split() if not word.isascii()
)
"""Words that appear only if a file is decoded rightly."""


def names_amounts(heading: str) -> bool:
    return _contains(heading, _AMOUNT)


def names_dates(heading: str) -> bool:
    return _contains(heading, _DATE) or heading.casefold() in ("data", "day", "tag")


def names_identifiers(heading: str) -> bool:
    parts = re.findall(r"[^\W\d_]+°?", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
    # "Loss no" counts claims, while "Loss in year" and "Policy loss" are money.
    if names_amounts(heading):
        return parts[-1] in ("id", "no", "nr", "number", "ref", "code") or parts == ["loss", "year"]
    short = not set(parts).isdisjoint(_SHORT_IDENTIFIER.split())
    return short or _contains(heading, _IDENTIFIER) or heading.endswith(("#", "№", "nr", "jahr"))


def is_heading(cell: str) -> bool:
    return names_amounts(cell) or names_dates(cell) or names_identifiers(cell)


def is_total(cell: str) -> bool:
    """Whether it could label a total, as "Grand total:" and "2020 Sum" do."""
    parts = re.findall(r"[^\W\d_]+", cell.casefold().replace("i alt", "ialt"))
    return len(parts) <= 3 and parts != ["total", "loss"] and any(part in TOTALS for part in parts)


def is_missing(cell: str) -> bool:
    """Whether it stands for a value that is not there."""
    return bool(_MISSING.fullmatch(cell))


def month_of(name: str) -> int | None:
    starts = (tuple(month.split()) for month in _MONTHS)
    return next((number for number, start in enumerate(starts, 1) if name.casefold().startswith(start)), None)


def _contains(heading: str, words: str) -> bool:
    return any(word in heading.casefold() for word in words.split())
