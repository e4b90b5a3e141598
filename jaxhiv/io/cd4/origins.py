"""TESSy's regions of origin, the countries in each, and the names of reporting countries."""

import numpy as np
import pandas as pd

from jaxhiv.io.cd4.case_columns import find, read_labels
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Mask

LOCAL = "reporting country"
_GROUP_OF_REGION = {
    region: group
    for group, regions in {
        LOCAL: "REPCOUNTRY",
        "Africa": "SUBAFR NORTHAFRMIDEAST",
        "Europe or North America": "EASTEUR CENTEUR WESTEUR EUROPE NORTHAM",
        "Asia": "SOUTHASIA EASTASIAPAC",
        "elsewhere": "CAR LATAM AUSTNZ ABROAD",
    }.items()
    for region in regions.split()
}
ORIGINS = tuple(dict.fromkeys(_GROUP_OF_REGION.values()))
# As TESSy's regions place them. Any other country counts as elsewhere.
_COUNTRIES = {
    "Africa": "AE AO BF BH BI BJ BW CD CF CG CI CM CV DJ DZ EG EH ER ET GA GH GM GN GQ GW IO IQ JO "
    "KE KM KW LB LR LS LY MA MG ML MR MU MW MZ NE NG OM PS QA RE RW SA SC SD SH SL SN SO SS ST SY "
    "SZ TD TF TG TN TZ UG YE YT ZA ZM ZW",
    "Europe or North America": "AD AL AM AT AX AZ BA BE BG BY CA CH CY CZ DE DK EE EL ES FI FO FR "
    "GE GG GI GL HR HU IE IL IM IS IT JE KG KZ LI LT LU LV MC MD ME MK MT NL NO PL PM PT RO RS RU "
    "SE SI SJ SK SM TJ TM TR UA UK US UZ VA XK",
    "Asia": "AF AS BD BN BT CK CN FJ FM GU HK ID IN IR JP KH KI KP KR LA LK MH MM MN MO MP MV MY "
    "NC NP NR NU PF PG PH PK PN PW SB SG TH TK TL TO TV TW UM VN VU WF WS",
}
_GROUP_OF_COUNTRY = {code: group for group, codes in _COUNTRIES.items() for code in codes.split()}
_EUROPEAN_CODES = {"GB": "UK", "GR": "EL"}
_NAMES = (
    "AD Andorra, AL Albania, AM Armenia, AT Austria, AZ Azerbaijan, BA Bosnia and Herzegovina, "
    "BE Belgium, BG Bulgaria, BY Belarus, CH Switzerland, CY Cyprus, CZ Czechia, DE Germany, "
    "DK Denmark, EE Estonia, EL Greece, ES Spain, FI Finland, FR France, GE Georgia, HR Croatia, "
    "HU Hungary, IE Ireland, IL Israel, IS Iceland, IT Italy, KG Kyrgyzstan, KZ Kazakhstan, "
    "LI Liechtenstein, LT Lithuania, LU Luxembourg, LV Latvia, MC Monaco, MD Moldova, "
    "ME Montenegro, MK North Macedonia, MT Malta, NL Netherlands, NO Norway, PL Poland, "
    "PT Portugal, RO Romania, RS Serbia, RU Russia, SE Sweden, SI Slovenia, SK Slovakia, "
    "SM San Marino, TJ Tajikistan, TM Turkmenistan, TR Türkiye, UA Ukraine, UK United Kingdom, "
    "UZ Uzbekistan, XK Kosovo"
)
_NAME_OF_COUNTRY = dict(entry.split(" ", 1) for entry in _NAMES.split(", "))


def country_code(label: str) -> str:
    """The code as European surveillance writes it."""
    return _EUROPEAN_CODES.get(label.upper(), label.upper())


def country_name(code: str) -> str:
    """The name of a European reporting country, or else the code as it is."""
    return _NAME_OF_COUNTRY.get(country_code(code), code)


def read_origins(
    table: Table, country: pd.Categorical, arrived: Mask
) -> tuple[pd.Categorical, Mask]:
    """Each case's group of regions, and the rows whose region is not one of TESSy's codes.

    The region comes first, then the country of birth, then nationality, then a date of arrival.
    """
    region = pd.Series(read_labels(table, "origin", str.upper), dtype=object)
    # "ABROAD" names no region, so the country of birth or nationality may still do better.
    abroad = region == "ABROAD"
    origin = region.mask(abroad).map(_GROUP_OF_REGION)
    home = pd.Series(country, dtype=object)
    for name in ("birth_country", "nationality"):
        code = pd.Series(read_labels(table, name, country_code), dtype=object)
        if code.notna().any() and home.isna().all():
            home[:] = code.mode()[0]
            table.warn(f"no reporting country is given; it was taken to be {home[0]}.")
        group = code.map(_GROUP_OF_COUNTRY).astype(object).fillna("elsewhere")
        group = group.mask(code == home, LOCAL).mask(code.isna() | (abroad & (code == home)))
        origin = origin.astype(object).where(origin.notna(), group)
    origin = origin.mask(origin.isna() & (abroad | arrived), "elsewhere")
    # With dates of arrival as the only evidence, those without one were born in the country.
    other_evidence = ("origin", "birth_country", "nationality")
    if arrived.any() and not any(find(table, name) for name in other_evidence):
        origin = origin.mask(origin.isna(), LOCAL)
    unknown_code = region.notna() & ~region.isin(_GROUP_OF_REGION)
    return pd.Categorical(origin, ORIGINS), np.asarray(unknown_code)
