"""What the name of a column, a sheet or a table suggests, in the languages of the larger insurance markets.

The patterns match a whole name in lower case, without accents, spaces or punctuation. Most are loose, since a name is
tried only against the keys that the column's values allow: "Schaden" is a claim's id among words, and the accident
among dates.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise


def _containing(stems: str) -> str:
    return f".*({'|'.join(stems.split())}).*"


_WHEN = "(date|dt|on|year|yr|period|quarter|qtr|month)"
PAYMENT_DATE = rf"(payment|paid|pay|trans|transaction|txn){_WHEN}|date(of)?(payment|paid)"
SNAPSHOT_DATE = rf"(evaluation|eval|valuation|snapshot|asof|asat|lossrun){_WHEN}?"
LIKE_SNAPSHOT_DATE = _containing("eval valu asof asat snapshot stichtag bewert arrete inventaire corte peildat extract")
LIKE_A_DATE = _containing("date dt$ day datum fecha data dol$ on$ tag$")
NOT_A_CLAIM_DATE = _containing(
    "birth dob naiss geburt nacim nascit dogum incep effective effet expir renew hire begin start baslang vigen decorr "
    "poli[cz](?!yyear) vertrag contra"
)
ROW_KIND = r"(trans|transaction|txn|movement|record|amount)(type|kind|code)"
PART_OF_PAID = "paid(alae|expenses?|medical|indemnity)"  # beside one of these, no column is surely the whole
PAID = _containing("(?<!un)paid pay paie regl (?<!an)zahl pagad pago pagat pagam betaal betal wyplat liquidat")
INCURRED = _containing("incur charge aufwand schadelast onere ^inc$")
REPORTED = _containing("report notif declar gemeld avisad denunc")
CASE_RESERVE = "(?!.*(ibnr|bulk))" + _containing(
    "reserv outstanding unpaid ^os os(amt|amount) case provision psap r(u|ue)ckstell pendiente riserv rbns estimate"
)
PREMIUM = _containing("prem prime pr(a|ae)mie beitrag prima cotis ^[gn]?ep$")
COUNT = _containing("(?<!ac)(?<!dis)count cnt number ^num ^nb ^noof ^nclaim nombre anzahl aantal quantid")
CLOSED = _containing("clos settled final geschlossen erledigt cerrad chius gesloten")
OPEN = _containing("open ouvert offen abiert apert")
LINK_RATIO = _containing("(?<!pe)(?<!la)(?<!du)ratio factor faktor ldf cdf link ^ata agetoage coeff")
NOT_GROSS = "net|netto|neto|netof.*|ceded|cede|cession|reinsur.*|ri"
GROSS = "gross.*|brut|brutto|bruto|lordo|direct"
RECOVERY = _containing("recover salvage subrog recours regress recobr refund")
CREDIT, DEBIT = "cr|c|credit|h|haben|haber|avere", "dr|db|d|debit|s|soll|debe|dare"
SIGN = _containing("drcr crdr debit credit sign ^dc$ ^cd$ ^sh$ soll")
CONVERTED = _containing("usd eur gbp chf aud cad base conv reporting home functional ledger hauswa")
PART_OF_YEAR = _containing("quarter qtr ^q$ ^aq$ trim quartal kwartaal month mth monat mois ^mes maand")
OUTDATED = _containing("old copy backup bak prior prev draft kopie alt")
TIME = _containing("(?<!life)(?<!lost)time(?!s) delay duration lag$ days$ date(?<!todate)$")
KIND_OF_LOSS = _containing("indemn medical bodily property")
NUMBERED_SHEET = r"(sheet|feuil|tabelle|hoja|foglio|blad|planilha|table|data|ex|example|exercise|q|question)\d*"
MONEY = _containing("amount amt cost loss claim value betrag kosten montant cout importe importo valor bedrag")
TO_DATE = _containing("cum kum todate ptd itd")
TOTAL = _containing("total gesamt totaal")
STATUS = _containing("status statut etat estado stato state")
CURRENCY = "currency|ccy|curr|devise|wahrung|waehrung|moneda|moeda|valuta"
LIKE_AN_ID = r".*((?<!pa)id|(?<!a)(?<!an)no|nr|num|number|nummer|ref|reference|key|code)|(id|no|nr|num|nsin|ndos).*"
NOT_A_CLAIM_ID = _containing("polic poliz vertrag contra trans txn pay cheque check row line customer client")

_LEAST_AGE_COLUMNS = 3  # two numbered columns, such as address1 and address2, are no sign of ages
_NOTHING = "(?!)"


@dataclass(frozen=True)
class NamePatterns:
    """The names for one key.

    certain: those that leave no doubt.
    hinted: those worth proposing.
    doubtful: those that should make a run on a bare data file ask for a study, even if the key is optional.
    """

    certain: str = _NOTHING
    hinted: str = _NOTHING
    doubtful: str = _NOTHING


# A column takes one role, so where it fits two the earlier wins.
NAMES = {
    "claim_id": NamePatterns(
        r"(claim|clm|cl)(id|no|number|num|nr|ref|reference|key)|claim|id", doubtful=r".*claim.*(id|no|number|ref)"
    ),
    "report_date": NamePatterns(
        rf"(report|reported|notification|notified|rpt){_WHEN}|reported|datereported",
        _containing("report(?!ing) declar meld aviso denunc comunic received opened fnol ouverture apertura"),
        r".*(reported|notif).*",
    ),
    "accident_date": NamePatterns(
        rf"(accident|acc|loss|incident|occurrence|injury|origin){_WHEN}|dateof(loss|accident)|dol|ay|origin|accident",
        _containing(
            "accident incident occur orig loss event injur surv schade anfall ereignis ocurr ocorr sini?e?str accad "
            "avven generazione ongeval hasar skade szkod cohort underwriting ^u[wy] ^ay ^acc"
        ),
    ),
    "report_lag": NamePatterns(r"(report|reporting|rep)(lag|delay|del)"),
    "date": NamePatterns(
        rf"{PAYMENT_DATE}|{SNAPSHOT_DATE}|date|calendar{_WHEN}",
        f"{PAID}|{LIKE_SNAPSHOT_DATE}|" + _containing("trans book buch post process [ck]alend compt dev abwick ^lag$"),
    ),
    "age": NamePatterns(
        r"dev|development|(dev|development)(age|lag|months?|period|year)|lag",
        _containing("dev lag delay abwick entwick desarrollo sviluppo ontwikkel desenvolv matur ^age months ^dy$"),
    ),
    "premium": NamePatterns(r"(earned|net|gross)?premium", PREMIUM),
    "incurred": NamePatterns(r"(total|cum|cumulative)?incurred(amount|amt|loss|losses)?", INCURRED),
    "paid": NamePatterns(
        r"(total|cum|cumulative|incremental)?(paid|payments?)(amount|amt|loss|losses|todate)?|amount(paid)?|amt|values?",
        PAID,
    ),
    "case_reserve": NamePatterns(r"case(reserves?|estimate|os)|outstanding", CASE_RESERVE),
    "is_open": NamePatterns(r"isopen|open"),
}


def bare(name: str) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name.replace("ł", "l"))).casefold()


def is_named(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, bare(name)) is not None


def measure_named(name: str) -> str | None:
    """The measure that a title, a label or the stem of some columns names, if it names one."""
    measures = {
        "count": COUNT,
        "ratio": LINK_RATIO,
        "premium": PREMIUM,
        "paid": PAID,
        "incurred": f"{INCURRED}|{REPORTED}",
    }
    measures |= {"case_reserve": CASE_RESERVE, "is_open": "(is)?open|status"}
    return next((measure for measure, pattern in measures.items() if is_named(name, pattern)), None)


def columns_by_age(names: Sequence[str]) -> dict[str, list[str]]:
    """Find each series of evenly numbered columns, such as paid_12, paid_24, paid_36, under the stem they share."""
    numbered = defaultdict(list)
    for name in names:
        if match := re.fullmatch(r"(\D*)(\d{1,3})(?:\.0+)?(\D*)", name):
            prefix, number, suffix = match.groups()
            numbered[bare(prefix + suffix).removesuffix("s")].append((int(number), name))
    series = {}
    for stem, columns in numbered.items():
        columns.sort()
        steps = [later - earlier for (earlier, _), (later, _) in pairwise(columns)]
        # A slip in one header still leaves a triangle, whose reading will name the slip.
        is_even = len(set(steps)) == 1 or (not stem and 2 * max(map(steps.count, steps), default=0) > len(steps))
        if len(columns) >= _LEAST_AGE_COLUMNS and is_even:
            series[stem] = [name for _, name in columns]
    return series
