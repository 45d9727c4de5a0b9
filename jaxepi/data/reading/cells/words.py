"""The words that tables use, in English, Portuguese, Spanish and German.

Every pattern here is for text that has been through `folded`.
"""

import re
import unicodedata

Cell = str | float
"""Text, or a number that a workbook or a data frame holds as a number."""

_ACCENTS = re.compile("[\u0300-\u036f]")
_CAMEL = re.compile("(?<=[a-z]{2})(?=[A-Z])")


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def folded(cell: Cell) -> str:
    """Lower case with no accents, and with single spaces for underscores too."""
    text = text_of(cell)
    if not text.isascii():
        text = _ACCENTS.sub("", unicodedata.normalize("NFD", text))
    return " ".join(text.casefold().replace("_", " ").split())


def says(pattern: re.Pattern[str], name: Cell) -> bool:
    """Whether a heading holds one of the words, even run together as in `dateRep`."""
    name = text_of(name)[:300]
    return bool(pattern.search(folded(name)) or pattern.search(folded(_CAMEL.sub(" ", name))))


def is_total(cell: Cell) -> bool:
    worded = isinstance(cell, str) and len(cell) < 40 and not cell.replace(".", "").isdecimal()
    return worded and bool(TOTAL.match(folded(cell)))


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{words})\b")


def _only(words: str) -> re.Pattern[str]:
    return re.compile(rf"^\W*(?:{words})\W*$")


DATE = _any_of(r"dates?|data|dt|fecha|\w*datum|datetime|timestamp")
DAY = _only(
    r"(?:(?:epi|outbreak|study) ?)?(?:days?|dias?|tage?|t|times?|tempo|tiempo|zeit)"
    r"(?:\W+(?:n|no|nr|number|index|(?:in )?days|d|(?:of|since|after|from|de|do|desde|seit) .*))?"
    r"|(?:onset|report) day"
)
WEEK = _any_of(r"(?:epi|iso|mmwr|year)?weeks?|wk|semanas?|sem|se|ew|kw|\w*woche")
EPI_WEEK = _any_of(r"epi ?weeks?|epi\w*\W+week|sem\w*\W+epi\w*|mmwr\w*|cdc week|^se|^ew")
ISO_WEEK = _any_of(r"iso ?weeks?|iso ?8601|sem\w* iso|kw|kalenderwoche|meldewoche")
YEAR = _only(r"(?:(?:epi|iso|mmwr|nu|melde) ?)?(?:year|yr|ano|anio|jahr)(?: epi\w*)?")
PERIOD = _any_of(r"(?:periodo?|zeitraum|year|ano|jahr)\W{0,3}\d{4}(?:[^\n]{1,5}\d{4})?")
MONTH = _only("month|mes|monat")
FIRST_DAY = _any_of(
    r"start\w*|begin\w*|commenc\w*|inici\w*|\w*beginn|\w*anfang|first day|week of|w/c|semana del?"
)
WEEKDAY = _only("weekday|day of (?:the )?week|dia d[ae] (?:la )?semana|wochentag")

COUNT = _any_of(
    r"cases|casos|\w*fa?e?lle|counts?|^n$|anzahl|deaths|obitos|mortes|muertes|defunciones|"
    r"incidence|onsets|value|valor|confirm\w+|total"
)
NOT_COUNT = _any_of(
    r"id|age|idade|edad|alter|lat|latitude|long?|longitude|code|cod|codigo|fips|ibge|zip|"
    r"population|populacao|poblacion|einwohner|^index$|^case$|^case (?:no|number)$|^unnamed"
)
POPULATION = _only(
    r"(?:total |resident )?(?:pop|population|populacao|poblacion|einwohner(?:zahl)?|bevolkerung)"
    r"(?: ?(?:total|size|estimate))?(?:\W*\d{4}\W?)?"
)
CUMULATIVE = _any_of(
    r"cum|cumul\w*|cumsum|cum(?:cases|deaths)|ac+umul\w*|acum|kum|kumul\w*|running"
)
NOT_PEOPLE = re.compile(
    r"%|\b(?:percent\w*|pct|p[eo]rcent\w*|prozent|positivi\w+|proportion|share|anteil|rates?|taxa|"
    r"tasa|\w*inzidenz|(?:per|por|pro|je) ?(?:1[0 .,]{2,}k?|million|milh\w+|mill\w+|cem|capita))\b"
)
ROLLING = _any_of(r"rolling|moving|movel|movil|gleitend\w*")
AVERAGE = _any_of(r"avg|average|mean|smooth\w*|media|promedio|mittel\w*|\w*schnitt")
LAST_DAYS = re.compile(
    r"(?<![\d.-])(?<!\d )(3|5|7|10|14|21|28|30)\W?(?:d|days?|dias?|tagen?|tage)\b"
)
VERSION = _any_of(
    r"as ?of|version|versao|vintage|snapshot|issued?|releas\w+|publi(?:shed|cation)|archiv\w*|"
    r"(?:daten)?stand"
)
WITHIN = _any_of(r"within|deaths?|obitos|lag\w*|ago|age[ds]?")
MEASURES = [
    _any_of(
        r"(?:new|total|cum)?cases|casos|\w*fa?e?lle|detections|confirm\w+|infections|positives?"
    ),
    _any_of(r"(?:new|total|cum)?deaths|obitos|mortes|muertes|defunciones|tote|fallecidos"),
    _any_of(r"test[se]*|tested|pruebas|specimens|samples"),
    _any_of(r"admissions|hospitali[sz]\w+|internacoes"),
    _any_of(r"recovered|recuperados|genesene?"),
    _any_of(r"doses|dosis|vaccinations"),
    NOT_PEOPLE,
]
TOTAL_IN_NAME = _any_of(r"total\w*|gesamt\w*")
PLAIN_TOTAL = _any_of(r"(?:sub)?tota(?:l|ls|les|is)|(?:ins)?gesamt\w*|(?:zwischen)?summe")
TOTAL = _only(
    r"(?:\w+ ){0,2}(?:sub-?)?tota(?:l|ls|les|is)(?:\W+\w+){0,3}|gesamt\w*|insgesamt|"
    r"(?:zwischen)?summe|sum|soma|suma|all(?: ages| regions)?|alle|tod[oa]s"
)
UNKNOWN = _only(
    r"unknown(?: \w+)?|unk|missing|blank|no (?:date|week)|not (?:known|stated|reported)|"
    r"(?:em branco|ign)\b.*|ignorad[oa]|sem (?:data|informacao)|desconocid[oa]|"
    r"sin (?:fecha|datos?)|unbekannt|ohne angabe"
)
UNIT = re.compile(
    r"^[(\[].*[)\]]$|^(?:%|units?|persons|people|[ymdaj]{2,4}([-/.][ymdaj]{2,4}){2})$"
)

_MONTHS = (
    "january janeiro enero januar janner",
    "february fevereiro febrero februar",
    "march marco marzo marz maerz mrz",
    "april abril",
    "may maio mayo mai",
    "june junho junio juni",
    "july julho julio juli",
    "august agosto",
    "september setembro septiembre setiembre",
    "october outubro octubre oktober",
    "november novembro noviembre",
    "december dezembro diciembre dezember",
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday segunda terca quarta quinta sexta "
    "sabado domingo lunes martes miercoles jueves viernes montag dienstag mittwoch donnerstag "
    "freitag samstag sonntag"
)
_JOINING = "de del of the st nd rd th o º den feira mo di mi do fr sa so 年 月 日 년 월 일"
DATE_FILLERS = {
    *_JOINING.split(),
    *(name[:length] for name in _WEEKDAYS.split() for length in range(3, len(name) + 1)),
}
