"""Groups of systematics, which a study removes or accounts for together."""

import fnmatch
import re
from collections.abc import Iterable, Mapping, Sequence

from heprefprior._checks import closest
from heprefprior.errors import InputError
from heprefprior.model.binned import Model
from heprefprior.model.modifiers import Nuisance

MAX_SINGLES = 12
"""More systematics than this outside any group are gathered by name: each removal is a run."""

# The first word of a name, after the prefixes that HistFactory and the experiments put on all.
_STEM = re.compile(r"(?:alpha_)?(?:CMS_|ATLAS_)?[^\W_]*")


def acting(model: Model) -> list[Nuisance]:
    """The nuisance parameters that vary and change some yield."""
    names = {nuisance.name for nuisance in model._yields.layout.named}
    return [nuisance for nuisance in model.nuisances if nuisance.name in names]


def chosen_groups(groups: object, nuisances: Sequence[Nuisance]) -> dict[str, set[str]]:
    """The user's groups, whose members are names, globs or the model's own groups."""
    if not isinstance(groups, Mapping):
        raise InputError(f"groups must map names to lists of systematics; got {groups!r}")
    known = [name for nuisance in nuisances for name in (nuisance.name, *nuisance.groups)]
    chosen: dict[str, set[str]] = {}
    for group, members in groups.items():
        many = isinstance(members, Iterable) and not isinstance(members, str)
        patterns = list(members) if many else [members]
        if not (patterns and all(isinstance(text, str) for text in (group, *patterns))):
            raise InputError(f"group {group!r} needs a name, and names or globs; got {members!r}")
        chosen[group] = set()
        for pattern in patterns:
            found = {n.name for n in nuisances if pattern in (n.name, *n.groups)}
            found = found or {n.name for n in nuisances if fnmatch.fnmatchcase(n.name, pattern)}
            if not found:
                raise InputError(
                    f"group {group!r}: no systematic that has an effect matches {pattern!r}. "
                    f"{closest(pattern, known)}"
                )
            chosen[group] |= found
    return chosen


def own_groups(nuisances: Sequence[Nuisance]) -> dict[str, set[str]]:
    """The model's groups, and then the systematics that are in none."""
    groups: dict[str, set[str]] = {}
    singles: dict[str, set[str]] = {}
    for nuisance in nuisances:
        for group in nuisance.groups:
            groups.setdefault(group, set()).add(nuisance.name)
        if not (nuisance.groups or nuisance.mc_stat):  # a per-bin factor is one systematic
            singles.setdefault(re.sub(r"\[\d+\]$", "", nuisance.name), set()).add(nuisance.name)
    if len(singles) > MAX_SINGLES:
        singles = _by_stem(singles)
    for name, members in singles.items():
        groups[f"{name} itself" if name in groups else name] = members
    return groups


def _by_stem(singles: Mapping[str, set[str]]) -> dict[str, set[str]]:
    stems: dict[str, list[str]] = {}
    for name in singles:
        stems.setdefault(next(_STEM.finditer(name))[0], []).append(name)
    lone = [names[0] for names in stems.values() if len(names) == 1]
    gathered = {f"{stem}*": names for stem, names in stems.items() if len(names) > 1}
    if len(lone) > MAX_SINGLES:
        gathered[f"the {len(lone)} others"] = lone
    else:
        gathered |= {name: [name] for name in lone}
    return {
        title: set().union(*map(singles.__getitem__, names)) for title, names in gathered.items()
    }
