"""The words of tables in English, German, French, Spanish, Portuguese, Italian, Dutch, Danish, Norwegian and Swedish.

Each is a pattern for a whole label or header, in lower case and without accents (ø and æ stay). Phrases are slow
to compile, so they stand apart, and are tried only on labels with a space.
"""

_AGE = (
    r"ages?( ?(group|band|class|gp|grp)s?)?|alter|alters(jahre?|gruppen?|klassen?)"
    r"|(groupe|classe|tranche)s? d['’ ]ages?"
    r"|age (revolu|atteint|quinquennal)|edad(es)?( simple)?|grupos?( quinquenal(es)?)? de (edad(es)?|idades?)|idades?"
    r"|(grupo|escalao|faixa) etari[oa]|eta|(class[ei]|fasci?[ae]) (di |d')eta|leeftijd(s(groep|klasse)[ne]*)?"
    r"|alder(s(grupp(e|er)?|klasse?r?))?"
)
_SEX = r"sex|gender|geschlecht|sexe|sexo|sesso|geslacht|k[oø]n|kj[oø]nn"
_YEAR = (
    r"(calendar )?year|(kalender|berichts)?jahre?|stichtag|annees?|anos?|anno|jaar|jaren|perioden|(kalender)?ar|aar|tid"
)
DIMENSIONS = {
    "age": _AGE,
    "sex": _SEX,
    "year": _YEAR,
    "state": r"states?|bundesland(er)?|etats?|estados?|stat[oi]|(del)?staat|delstat",
    "county": r"county|counties|(land)?kreise?|kreise und kreisfreie stadte|comte|condados?|contea|lan|fylker?|amt",
}
SEXES = {
    "male": r"males?|m|men|man|boys|mannlich|manner|hommes?|masculin[oi]?|hombres?|varon(es)?|home(m|ns)|maschi?[oi]"
    r"|uomini|mannen|mænd|maend|menn",
    "female": r"females?|f|women|woman|girls|weiblich|frauen|femmes?|feminin[oi]?|femenino|mujer(es)?|mulher(es)?"
    r"|femmin[ae]|donne|vrouw(en)?|kvinnor|kvinder|kvinner",
}

_ALL = r"totals?|totale|totaal|totalt|insgesamt|gesamt|zusammen|ensemble|i ?alt|samtliga"
TOTAL = (
    rf"(grand |sub-? ?)?({_ALL})|sum|summe|summa|overall|all|both|persons"
    r"|alle|alla|tous|toutes|tod[oa]s|tutt[ie]|yhteensa|ogolem|razem|celkem|(hela )?riket"
)
TOTAL_PHRASES = (
    r"both sexes|both genders"
    r"|all (ages?|age groups|sexes|genders|persons|people|causes|causes of death|races|years|regions|areas|origins"
    r"|cities|counties|states|countries|groups|categories)|total,? all \w+|men and women|males and females"
    rf"|({_AGE}|{_SEX}),? ({_ALL})|({_ALL}),? ({_AGE}|{_SEX}|general|geral|generale|nacional|mannen en vrouwen)"
    r"|alle (altersgruppen|altersklassen|todesursachen|leeftijden|aldre|aldersgrupper)"
    r"|(alla|samtliga) (aldrar|dodsorsaker)"
    r"|tous (les )?ages( confondus)?|toutes (les )?causes|todas (las|as) (edades|idades|causas)|tutte le (eta|cause)"
    r"|beide geschlechter|(les )?deux sexes|ambos( os)? sexos|maschi e femmine|mannen en vrouwen|bada konen"
    r"|begge (k[oø]n|kj[oø]nn)|man och kvinnor|hele landet"
)
SUBTOTAL = r"(sub-? ?)?totals?\b.+|.+\b(sub-? ?)?totals?\)?|all .+"

_WHAT = rf"{_AGE}|{_SEX}|race|origin|year|region|county|state"
_NOT_KNOWN = (
    r"unknown|not stated|not known|not specified|unspecified|not reported|not recorded|unstated"
    r"|unbekannt(es)?|(ohne|keine) angaben?|inconnue?s?|non (declare|precise|renseigne)e?s?|no consta|desconocid[oa]s?"
    r"|no especificad[oa]|sin especificar|ignorad[oa]s?|desconhecid[oa]s?|nao (declarad|especificad|informad)[oa]"
    r"|sconosciut[oa]|ignot[oa]|non (indicat|specificat)[oa]|onbekende?|uoplyst|ukendt|uoppgitt|ukjent|okan[dt]"
    r"|uppgift saknas"
)
UNKNOWN = rf"{_NOT_KNOWN}|unk\.?|missing"
UNKNOWN_PHRASES = rf"(({_WHAT}),? )?({_NOT_KNOWN})( ({_WHAT}))?"

EVENTS = (
    r"deaths|cases|events|claims|births|lapses|gestorbene|sterbefalle|todesfalle|geborene|\bdeces\b|naissances"
    r"|defunciones|fallecidos|nacimientos|obitos|nascimentos|decessi|\bmorti\b|overledenen|\bdoda\b|\bd[oø]de\b"
)
PEOPLE = (
    r"population|bevolkerung|einwohner|poblacion|populacao|popolazione|bevolking|folkmangd|folketal|folkemengde"
    r"|befolkning"
)
_RATES = (
    r"rate|ratio\b|percent|%|\b(per|je|pour|por|pr\.?) \d|prozent|ziffer|\btaux\b|\btasas?\b|\btaxas?\b|\btass[oi]\b"
    r"|procent|prosent|porcentaje"
)
AMOUNT = (
    r"(.* )?(rates?|percent|%|per \d.*|expected|pop|exposure|person.years|lives|deaths|cases|events"
    rf"|{PEOPLE}|gestorbene|deces|defunciones|obitos|decessi)"
)
MEASURES = {  # in the order in which they are tried
    "other": rf".*({_RATES}|expected|notes?$|flags?$|comments?$).*|[mq]x",
    "exposure": rf".*(exposure|exposed|person.?(years|time)|pyrs|holders|{PEOPLE}).*|e|y|py|pop|years|ex",
    "trials": r"(.* )?(lives|trials|at risk|tested|policies)",
    "count": rf".*({EVENTS}).*|d|dx|n|count|counts|freq|frequency|number|dead|value|anzahl|nombre|aantal|antall?",
}
