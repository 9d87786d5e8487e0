"""What a column's name says of it, in the languages in which operators most often publish."""

import re
import unicodedata
from collections.abc import Iterable

DATE_NAMES = (
    r"(?i).*(date|time|datum|fecha|zeit|epoch|unix|stamp|periode?).*|data|day|tag|jour|ts|dt|ds|t"
)
CLOCK_NAMES = (
    r"(?i)(.*[^a-z])?"
    r"(hours?|hr|hh(mm)?|time|stunde|(uhr)?zeit|heure|hora|ora|uur|tijd|period|interval)"
    r"([^a-z].*)?"
)
NOT_SENSORS = (
    r"(?i)#|no\.?|nr\.?|_?id|idx|index|(object|dyna|row|record|f)[ _]?(id|no\.?|number)|row|step"
    r"|unnamed: \d+|year|yr|quarter|month|week|day|m?date|(date)?time(stamp)?|hour|minute|second"
    r"|week[ _]?(day|end|no\.?|number)|dow|jahr|day[ _]?of[ _]?(week|month|year)|(is[ _]?)?holiday"
    r"|monat|woche(ntag)?|remarks?|comments?|notes?|bemerkung(en)?|lat(itude)?|lo?ng?|longitude"
)
SENSOR_NAMES = (
    r"(?i).*(sensor|station|detector|entity|site|location|counter|loop|node|link|segment"
    r"|(^|[ _])id$).*"
)
PLAIN_SENSOR_NAMES = r"(?i)(sensor|station|detector|entity|site)([ _]?(id|name))?"
PART_NAMES = r"(?i).*(direction|richtung|lane|channel|dir$).*"
VALUE_NAMES = r"(?i).*(value|reading|counts?(?![a-z])|flow|volume|speed|total|anzahl|wert).*"
TOTAL = r"(?i)(?:grand )?(?:sum(?:me|a)?|gesamt|tota\w+|average|mean):?"

# The patterns below match one of words(name): lower case, without accents.
ID_WORDS = (
    r"u?id|ident\w*|no|nr|num|number|numero|nummer|key|ref|code|codigo|codice|cod|kod|kennung"
    r"|name|nom|nombre|nome|naam|(site|station|sensor|det|detector|link|segment|device|loc)id"
    r"|\w+nummer"
)
PLACE_WORDS = (
    r"sensor|station|det|detector|entity|site|location|counter|loop|node|link|segment|device|series"
    r"|stop|zahlstelle|zaehlstelle|messstelle|standort|detektor|anlage|capteur|compteur|estacion"
    r"|estacao|stazione|sensore|postazione|meetpunt|telpunt|locatie|stacja"
)
STEP_WORDS = (
    r"t|ds|ts|\w*steps?|idx|index|tick|slot|interval\w*|\w*schritt|pas|paso|passo|stap|week"
)
CODE_WORDS = (
    r"\w*status|statut|sts|stat|state|estado|stato|etat|zustand|stan|tila"
    r"|\w*qualit(y|at|aet|e|a)|calidad"
    r"|qualidade|kwaliteit|kvalitet|jakosc|laatu|gute|guete|qual|qc|qa|qf|flags?|flagged|valid\w*"
    r"|gultig\w*|plausi\w*|err|errors?|erreur|errore|fehler\w*|fout|faults?|alarms?|confidence"
    r"|\w*versi(on|one|e)|versao|wersja|ver|rev|revision|firmware|fw|schema|imputed|estimated"
    r"|type|typ|tipo|class|category|capacity|kapazitat|capacite|capacidad|capaciteit"
    r"|lat|lon|lng|latitude?|longitude?|easting|northing"
)
# Those of them that are also part of many a sensor's name: Penn State, Class B.
COMMON_WORDS = r"state|estado|stato|etat|stan|flags?|ver|rev|type|typ|tipo|class|category|lat|lon"
FILLER_WORDS = (
    r"index|indice|indicator|level|score|pct|percent|data|daten|model|of|de|du|del|di|la|des"
)
QUANTITIES = {
    "flow": r"flow|volume|vol|counts?|anzahl|debit|intensidad|intensiteit|flusso",
    "speed": r"speed|geschwindigkeit|vitesse|velocidad|velocita|snelheid",
    "occupancy": r"occupancy|occ|belegung|occupation|ocupacion",
}
DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_STROKED = str.maketrans("øłđħı\u03c2", "oldhi\u03c3") | {ord("æ"): "ae", ord("œ"): "oe"}


def words(name: str) -> list[str]:
    """The words of a name: Qualité_SiteID2 is qualite, site, id, 2."""
    letters = unicodedata.normalize("NFKD", name)
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain)
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFC", spaced).lower())


def has_word(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words(name))


def names_an_id(name: str) -> bool:
    """SegmentID, id_station and Zählstelle do. Station 5 and Ring No 2 name one sensor."""
    parts = words(name)
    if not parts or parts[-1].isdigit():
        return False
    if all(re.fullmatch(f"{PLACE_WORDS}|{ID_WORDS}|{FILLER_WORDS}|nb", part) for part in parts):
        return has_word(name, f"{PLACE_WORDS}|{ID_WORDS}")
    return bool(re.fullmatch(ID_WORDS, parts[-1])) or parts[0] in ("id", "cod", "codigo")


def names_a_step(name: str) -> bool:
    return bool(re.fullmatch(DATE_NAMES, name)) or has_word(name, STEP_WORDS)


def visible(name: str) -> str:
    """A name without the differences that nobody sees: kinds of space and dash, hidden marks."""
    return " ".join(name.translate(INVISIBLE | DASHES).split())


def unaccented(text: str) -> str:
    """Lower-case text without the accents of Latin, Greek and Cyrillic letters."""
    if text.isascii():
        return text
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))
    return unicodedata.normalize("NFC", letters).translate(_STROKED)


def folded(name: str) -> str:
    """A name without what saving it may change besides: case, accents, leading zeros, a last dot."""
    plain = unaccented(visible(name).casefold()).removesuffix(".")
    plain = re.sub(r"(?<=[aou])e(?=[a-z])", "", plain)  # Süd may become Sud or Sued
    return re.sub(r"^0+(?=\d+$)", "", plain)


def natural_order(name: str) -> tuple[str, str]:
    """A key that sorts s2 before s10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, which says so if it leaves some out."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
