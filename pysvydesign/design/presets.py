"""How some public surveys name their replicate weights, and how those become a variance."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from pysvydesign.design.inputs import numbers, read_weights, zero_weight_notes
from pysvydesign.design.options import Preset
from pysvydesign.design.sampling import read_factors
from pysvydesign.errors import SurveyError, check_choice, check_df, listing
from pysvydesign.variance.clusters import Clusters
from pysvydesign.variance.replicated import ReplicatedDesign, Replication
from pysvydesign.variance.replicates import FactorTable


@dataclass(frozen=True)
class _Columns:
    """A survey whose file holds its replicates."""

    #: The pairs of names that its files use: the weight's, and the stem of the numbered replicates.
    names: tuple[tuple[str, str], ...]
    count: int
    type: str
    rho: float | None = None


_IN_COLUMNS = {
    "acs-person": _Columns((("PWGTP", "PWGTP"), ("PERWT", "REPWTP")), 80, "ACS"),
    "acs-household": _Columns((("WGTP", "WGTP"), ("HHWT", "REPWT")), 80, "ACS"),
    "cps-asec": _Columns(
        (("PWWGT0", "PWWGT"), ("MARSUPWT", "PWWGT"), ("ASECWT", "REPWTP")), 160, "successive-difference"
    ),
    "cps-asec-household": _Columns((("ASECWTH", "REPWT"),), 160, "successive-difference"),
    "pisa": _Columns((("W_FSTUWT", "W_FSTURWT"), ("W_FSTUWT", "W_FSTR")), 80, "Fay", 0.5),
    "piaac": _Columns((("SPFWT0", "SPFWT"),), 80, "other"),
}
#: For the surveys that give jackknife zones: the replicates that each zone has.
IN_ZONES = {"timss": 2, "pirls": 2, "timss-2011": 1, "pirls-2011": 1}
#: The presets that do not centre on the full-sample estimate by default, with a note for the summary.
ABOUT_THEIR_MEAN = {"pisa": "Replicates are centred on their mean, as in R. mse=True gives the OECD's own formula."}


def check_preset(preset: str, arguments: dict[str, Any]) -> None:
    """`arguments` are those of `from_replicates`."""
    check_choice("preset", preset, get_args(Preset))
    fixed = ["weights", "repweights", "type", "scale", "rscales", "rho"]
    if preset in IN_ZONES:  # the zones serve any of the survey's weights
        fixed.remove("weights")
    if clashing := [f"{name}=" for name in fixed if arguments[name] is not None]:
        raise SurveyError(f"preset={preset!r} sets {listing(clashing)} itself. Leave out one or the other.")


def preset_arguments(preset: str, columns: Iterable[Any], frame: pd.DataFrame | None) -> dict[str, Any]:
    """The arguments of `from_replicates`. `frame` is None for data on an engine."""
    if frame is None and (preset in IN_ZONES or preset == "piaac"):
        raise SurveyError(f"preset={preset!r} reads the data's values. Collect the table into memory first.")
    spelling = _spellings(columns)
    if preset == "acs":
        preset = _only_acs_level(spelling)
    survey = _IN_COLUMNS[preset]
    weight, replicates = _find(preset, survey, spelling)
    arguments = {"weights": [weight], "repweights": replicates, "type": survey.type, "rho": survey.rho}
    if preset == "piaac" and frame is not None:
        arguments["scale"] = _piaac_scale(frame, spelling)
    return arguments


def _spellings(columns: Iterable[Any]) -> dict[str, str]:
    """The data's own spelling of each name in capitals. Files come in either case."""
    return {name.upper(): name for name in columns if isinstance(name, str)}


def _only_acs_level(spelling: dict[str, str]) -> str:
    levels = ["acs-person", "acs-household"]
    found = [level for level in levels if any(f"{stem}1" in spelling for _, stem in _IN_COLUMNS[level].names)]
    if len(found) != 1:
        held = "both" if found else "neither"
        raise SurveyError(
            f"The data have replicates for {held} of the ACS's persons (PWGTP1, REPWTP1) and households (WGTP1, "
            'REPWT1). With both, choose preset="acs-person" or "acs-household".'
        )
    return found[0]


def _find(preset: str, survey: _Columns, spelling: dict[str, str]) -> tuple[str, list[str]]:
    candidates = [[weight, *(f"{stem}{r + 1}" for r in range(survey.count))] for weight, stem in survey.names]
    nearest = max(candidates, key=lambda names: sum(name in spelling for name in names))
    if absent := [name for name in nearest if name not in spelling]:
        expected = "; or ".join(f"{names[0]} with {names[1]} to {names[-1]}" for names in candidates)
        raise SurveyError(
            f"preset={preset!r} needs {expected}. The data lack {listing(absent)}. Replicates often come in a file of "
            "their own, or as an option of the extract."
        )
    weight, *replicates = (spelling[name] for name in nearest)
    return weight, replicates


def _piaac_scale(frame: pd.DataFrame, spelling: dict[str, str]) -> float:
    """Each country chose its method, and the file says which. Replicates beyond its number repeat the main weight."""

    def setting(name: str) -> float:
        if name not in spelling:
            raise SurveyError(f'preset="piaac" reads each country\'s method from {name}. Keep that column.')
        values = np.unique(numbers([spelling[name]], frame, name)[0].values)
        if len(values) > 1 or np.isnan(values[0]):
            raise SurveyError(
                f"{name} is missing, or differs between the countries in the data. Make a design for each country, "
                "and join them with stack_designs."
            )
        return float(values[0])

    method = setting("VEMETHODN")
    if method == 1:
        return 1 - 1 / setting("VENREPS")
    if method == 2:
        return 1.0
    if method == 4:
        return 1 / (setting("VENREPS") * (1 - setting("VEFAYFAC")) ** 2)
    raise SurveyError(f"VEMETHODN is {method:g}, not 1 (JK1), 2 (JK2) or 4 (Fay). Give type= instead of the preset.")


def from_zones(
    preset: str, frame: pd.DataFrame, weights: Any, mse: bool, df: float | None
) -> tuple[ReplicatedDesign, dict[str, str], tuple[str, ...]]:
    """A replicate doubles one half of a zone, and drops the other."""
    spelling = _spellings(frame.columns)
    needed = ["JKZONE", "JKREP"] if weights is not None else ["JKZONE", "JKREP", "TOTWGT"]
    if absent := [name for name in needed if name not in spelling]:
        raise SurveyError(f"preset={preset!r} needs {listing(needed)}, but the data lack {listing(absent)}.")
    main = read_weights([spelling["TOTWGT"]] if weights is None else weights, frame)
    zone = read_factors(frame, [spelling["JKZONE"]], "JKZONE", "the jackknife zones")[0].trimmed()
    half = numbers([spelling["JKREP"]], frame, "JKREP")[0].values
    if not np.isin(half, (0, 1)).all():
        raise SurveyError("JKREP must be 0 or 1 in every row. Read the file without turning its codes into labels.")
    zones = len(zone.labels)
    unit = 2 * zone.codes + half.astype(np.intp)
    changes = np.kron(np.eye(zones), [-1, 1])
    each = IN_ZONES[preset]
    table = 1 + np.vstack([changes, -changes][:each])
    degrees = float(zones) if df is None else check_df(df)
    replication = Replication("JK2", 1 / each, np.ones(len(table)), mse, degrees, df is not None)
    clusters = Clusters(unit, np.repeat(np.arange(zones), 2), zones)
    facts = {"Replicates": f"{each} for each of the {zones} zones in {zone.name}"}
    design = ReplicatedDesign(main, FactorTable(main, unit, table), replication, clusters)
    return design, facts, zero_weight_notes(len(main) - int(np.count_nonzero(main)))
